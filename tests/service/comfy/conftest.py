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
def quick_heartbeats(monkeypatch):
    """A station hears of a stall only with a heartbeat."""
    monkeypatch.setattr("amco_ray.service.worker.worker.HEARTBEAT_S", 0.1)
