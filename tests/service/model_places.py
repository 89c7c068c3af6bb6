"""A service that is held still with one model on the device, one cached, and one being read."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

from amco_ray.service.config import Emulation, NodeConfig
from amco_ray.service.profiles import MemorySaving
from amco_ray.service.worker.backends.emulated import EmulatedBackend
from tests.commands import eventually
from tests.service.harness import Local

CACHED = 'a "quoted\\" <b>é'  # it sorts first, so the worker starts with it
LOADED = "b <img src=x onerror=alert(1)>"
READ = "c [red]\x1b[2J\nnext"
ON_DISK = "d"
SAVINGS = (MemorySaving((1024, 1024), True, "none"), MemorySaving((2048, 1024), True, "parts"))


class Held(EmulatedBackend):
    """Until `release` is set, it ends no read, and no batch whose prompt is "held"."""

    def __init__(self):
        models = (CACHED, LOADED, READ, ON_DISK)
        times = Emulation(per_image_s=0.001, models=models, load_s=0.05, cached_load_s=0.01)
        super().__init__(times, 20, NodeConfig(name="w0", max_loaded=1, max_cached=2))
        self.drawing, self.release = threading.Event(), threading.Event()

    def rescan(self):
        super().rescan()
        models = self.profile.models
        saving = models[LOADED]._replace(memory_savings=SAVINGS)
        self.profile = self.profile._replace(models=models | {LOADED: saving})

    def draw(self, request, on_step):
        if request.prompt == "held":
            self.drawing.set()
            self.release.wait(120)
        return super().draw(request, on_step)

    def read_ahead(self, shape, keep, on_progress):
        self.release.wait(120)
        return super().read_ahead(shape, keep, on_progress)


def only_node(local):
    (node,) = local.http.get("/v1/cluster").json()["nodes"]
    return node


@contextlib.contextmanager
def with_a_model_in_each_place():
    backend = Held()
    with Local(backend, stall_s=120) as local, ThreadPoolExecutor() as pool:
        try:
            replies = [pool.submit(local.generate, prompt="held", model=LOADED)]
            eventually(backend.drawing.is_set)
            replies.append(pool.submit(local.generate, model=READ))
            eventually(lambda: only_node(local)["reading"])
            yield local
        finally:
            backend.release.set()
        assert [reply.result().status_code for reply in replies] == [200, 200]
