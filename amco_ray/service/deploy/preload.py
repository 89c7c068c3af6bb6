"""Ray imports this in each of its processes as it starts them, ahead of their work."""

import gc
import importlib

from amco_ray.runtime.imports import quick_imports

with quick_imports("pandas"):  # which Serve wants only to encode replies that we never send
    importlib.import_module("ray.serve._private.replica")
    gc.freeze()
