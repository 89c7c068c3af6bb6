"""Choosing between a compiled graph and the plain denoiser, on a clock that the test moves."""

from types import SimpleNamespace

import pytest
import torch

from amco_ray.service.worker.backends.diffusion import compiling

PLAIN = 0
COMPILED = 1


@pytest.fixture
def forward(monkeypatch, tmp_path):
    """A plain call takes 3 s for any rows. A compiled row takes 2 s, and the first two far more."""
    clock = SimpleNamespace(now_s=0.0)
    slow_calls_s = [100, 100]

    def plain(sample, timestep):
        clock.now_s += 3
        return (torch.full_like(sample, PLAIN),)

    def compiled(sample, timestep):
        clock.now_s += slow_calls_s.pop() if slow_calls_s else 2
        return (torch.full_like(sample, COMPILED),)

    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "time", SimpleNamespace(perf_counter=lambda: clock.now_s))
    monkeypatch.setattr(torch, "compile", lambda *given, **options: compiled)
    return compiling.CompiledForward(plain, on_cpu=True)


def ways(forward, rows, calls):
    arguments = {"sample": torch.zeros(rows), "timestep": torch.tensor(1)}
    return [int(forward.run(arguments, rows)[0]) for _ in range(calls)]


def test_a_graph_is_used_only_for_the_shapes_at_which_it_was_timed_quicker(forward):
    with forward.compiling():
        ways(forward, rows=1, calls=1)
        ways(forward, rows=2, calls=1)
    assert ways(forward, rows=1, calls=4) == [COMPILED] * 4
    assert ways(forward, rows=2, calls=4) == [PLAIN] * 4


def test_a_new_shape_is_timed_on_its_own_steps(forward):
    assert ways(forward, rows=4, calls=9) == [COMPILED, PLAIN] * 3 + [PLAIN] * 3
