from concurrent.futures import ThreadPoolExecutor

import pytest


@pytest.fixture
def pool():
    """For requests in the background. It closes after the service, which ends any that hang."""
    with ThreadPoolExecutor() as pool:
        yield pool


@pytest.fixture
def no_idle_probes(monkeypatch):
    """On a slow machine, they would change the costs and a server's cache in mid-test."""
    monkeypatch.setattr("amco_ray.service.worker.recalibrator.FIRST_WAIT_S", 600.0)


@pytest.fixture
def short_waits(monkeypatch):
    """For a stall to be reported, a server to be tried again, and a lost prompt to be missed."""
    monkeypatch.setattr("amco_ray.service.worker.server_waiter._RETRY_S", 0.02)
    monkeypatch.setattr("amco_ray.service.comfy.prompt_run._QUEUE_CHECK_S", 0.05)
    monkeypatch.setattr("amco_ray.service.worker.reporter.HEARTBEAT_S", 0.1)
