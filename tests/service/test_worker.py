import asyncio

import pytest

from amco_ray.core.cost import Cost, Shape
from amco_ray.service.backends.emulated import EmulatedBackend
from amco_ray.service.config import Emulation
from amco_ray.service.worker import Worker


@pytest.mark.parametrize(("again", "believed"), [((20, 0.4), (1, 0.2)), ((0.5, 0.1), (0.5, 0.1))])
def test_an_idle_timing_can_only_clear_a_workers_name(monkeypatch, again, believed):
    timings = iter([(1, 0.2), again])
    monkeypatch.setattr(
        "amco_ray.service.worker.calibrate", lambda *_: Cost(*next(timings), Shape(1, 1), 8)
    )

    async def reported():
        worker = Worker(EmulatedBackend(Emulation(per_image_s=1), 1), 1, 8, 10)
        await worker.start()
        assert await worker.recalibrate()
        return (await worker.watch(0)).report.cost

    cost = asyncio.run(reported())
    assert (cost.setup_s, cost.per_image_s) == believed
