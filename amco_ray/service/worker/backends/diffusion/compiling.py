"""Compiling a denoiser, and using the result only where it is timed to be quicker."""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

from amco_ray.service.worker.backends.diffusion.arguments import Arguments, share_of_rows
from amco_ray.service.worker.backends.diffusion.devices import synchronized

_CACHE_VARIABLE = "TORCHINDUCTOR_CACHE_DIR"
_TIMED_CALLS = 3  # of each way, of which the quickest counts
_MAX_RACES = 256
# Freezing would copy the weights into the graph, where no LoRA or move would reach them.
_OPTIONS = {"freezing": False}
# Without frozen weights, a layout of the compiler's choice means copying them at every call.
_CPU_OPTIONS = _OPTIONS | {"layout_optimization": False}
# This leaves out CUDA graphs, which reuse their outputs.
_GPU_OPTIONS = _OPTIONS | {"max_autotune": True, "coordinate_descent_tuning": True}


class Race:
    """The compiled and the plain denoiser's times for inputs of one shape. They take turns."""

    def __init__(self) -> None:
        self._compiled_s: list[float] = []
        self._plain_s: list[float] = []

    @property
    def is_decided(self) -> bool:
        return len(self._plain_s) == _TIMED_CALLS

    @property
    def next_is_compiled(self) -> bool:
        if self.is_decided:
            return min(self._compiled_s) < min(self._plain_s)
        return len(self._compiled_s) == len(self._plain_s)

    def record(self, took_s: float) -> None:
        """Note the time of the call that `next_is_compiled` asked for."""
        if self.is_decided:
            return
        if self.next_is_compiled:
            self._compiled_s.append(took_s)
        else:
            self._plain_s.append(took_s)


class CompiledForward:
    """Runs a denoiser's `forward` compiled or plain, whichever is quicker for the inputs' shapes.

    A graph reads the module's weights at each call, so it follows LoRAs and moves.
    """

    def __init__(self, forward: Callable[..., Any], on_cpu: bool) -> None:
        _use_lasting_cache()
        options = _CPU_OPTIONS if on_cpu else _GPU_OPTIONS
        self._plain = forward
        self._compiled = torch.compile(forward, dynamic=not on_cpu, options=dict(options))
        self._on_cpu = on_cpu
        self._may_compile = False
        self._races: dict[tuple[torch.Size, ...], Race] = {}

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """What is run within is compiled. Other shapes never are, so no request waits for it."""
        self._may_compile = True
        try:
            yield
        finally:
            self._may_compile = False

    def run(self, arguments: Arguments, rows: int) -> torch.Tensor:
        """A race is finished at once while compiling, and otherwise over the steps that come."""
        race = self._race_for(arguments)
        if self._may_compile:
            self._run_compiled(arguments, rows)
            while not race.is_decided:
                self._run_next(race, arguments, rows)
        return self._run_next(race, arguments, rows)

    def _race_for(self, arguments: Arguments) -> Race:
        shapes = tuple(leaf.shape for leaf in tree_leaves(arguments) if torch.is_tensor(leaf))
        if shapes not in self._races and len(self._races) == _MAX_RACES:
            del self._races[next(reversed(self._races))]  # the first are of the compiled size
        return self._races.setdefault(shapes, Race())

    def _run_next(self, race: Race, arguments: Arguments, rows: int) -> torch.Tensor:
        started_at = time.perf_counter()
        if race.next_is_compiled:
            result = self._run_compiled(arguments, rows)
        else:
            result = self._plain(**arguments)[0]
        if not race.is_decided:
            synchronized(result)
            race.record(time.perf_counter() - started_at)
        return result

    def _run_compiled(self, arguments: Arguments, rows: int) -> torch.Tensor:
        # Samplers differ in their timesteps' type, and each type would need a graph of its own.
        arguments = arguments | {"timestep": arguments["timestep"].float()}
        # A CPU gains little from batches, so there one graph, of one row, serves any number.
        shares = rows if self._on_cpu else 1
        with torch.compiler.set_stance("default" if self._may_compile else "eager_on_recompile"):
            outputs = [
                self._compiled(**share_of_rows(arguments, rows, index, shares))[0]
                for index in range(shares)
            ]
        return torch.cat(outputs)


def _use_lasting_cache() -> None:
    """torch's default folder, which it writes into the environment, does not outlast a reboot."""
    torch_default = os.path.join(tempfile.gettempdir(), "torchinductor_")
    if os.environ.get(_CACHE_VARIABLE, torch_default).startswith(torch_default):
        user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        os.environ[_CACHE_VARIABLE] = str(user_cache / "amco-ray" / "compiled")
