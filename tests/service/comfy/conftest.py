from concurrent.futures import ThreadPoolExecutor

import pytest


@pytest.fixture
def threads():
    """Threads for requests in the background.

    They close after the service, which ends any request that hangs.
    """
    with ThreadPoolExecutor() as threads:
        yield threads


@pytest.fixture
def no_idle_probes(monkeypatch):
    """Put off an idle worker's probes, which would change costs and caches in mid-test."""
    monkeypatch.setattr("amco_ray.service.worker.recalibrator.FIRST_WAIT_S", 600.0)


@pytest.fixture
def short_waits(monkeypatch):
    """Report stalls, try servers again, and miss lost prompts sooner than usual."""
    monkeypatch.setattr("amco_ray.service.worker.server_waiter._RETRY_S", 0.02)
    monkeypatch.setattr("amco_ray.service.comfy.prompt_run._QUEUE_CHECK_S", 0.05)
    monkeypatch.setattr("amco_ray.service.worker.reporter.HEARTBEAT_S", 0.1)
