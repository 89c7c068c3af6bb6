import pytest

from tests.service.comfy.front.fronting import fronting, stand_ins


@pytest.fixture(autouse=True)
def quick_and_steady(no_idle_probes, short_waits, monkeypatch):
    monkeypatch.setattr("amco_ray.service.station.comfy_front.front_server._REST_FACTOR", 0)
    monkeypatch.setattr("amco_ray.service.station.comfy_front.front._TIDY_S", 0.1)
    monkeypatch.setattr("amco_ray.service.station.comfy_front.results._RETRY_PAUSES_S", (0.01,))


@pytest.fixture
def server():
    with stand_ins(1) as (started,):
        yield started


@pytest.fixture
def service(server):
    with fronting(server) as local:
        yield local


@pytest.fixture
def comfy(service):
    return service.comfy
