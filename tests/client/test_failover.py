"""A client moves to another station when its own is lost."""

import contextlib
import socket
import threading

import pytest

from amco_ray.client.stations import Client
from amco_ray.service.worker.backends.emulated import _tiles
from tests.builders import opened
from tests.service.harness import Local, Scripted


@contextlib.contextmanager
def relay(url):
    """A way to a station, which a test can cut or freeze."""
    passing, ends = threading.Event(), []
    passing.set()

    def pump(source, sink):
        with contextlib.suppress(OSError):
            while (data := source.recv(65536)) and passing.wait(30):
                sink.sendall(data)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                near, _ = server.accept()
                far = socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])))
                ends.extend((near, far))
                for pair in ((near, far), (far, near)):
                    threading.Thread(target=pump, args=pair, daemon=True).start()

    def cut():
        for end in (server, *ends):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        passing.set()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        yield f"http://127.0.0.1:{server.getsockname()[1]}", {"cut": cut, "freeze": passing.clear}
        cut()


@pytest.mark.parametrize("fault", ["cut", "freeze"])
def test_a_client_learns_of_another_station_and_finishes_there_with_its_seeds(fault, monkeypatch):
    monkeypatch.setattr("amco_ray.client.connection._QUIET_S", 0.3)
    monkeypatch.setattr("amco_ray.client.connection._HEALTH_TIMEOUT_S", 2)
    with (
        Local(Scripted(0.05), Scripted(0.05), max_batch=2) as local,
        relay(local.url) as (url, faults),
    ):
        client, images = Client(url), []
        for data, task in client.generate({"prompt": "x", "n": 16}):
            images.append((task["images"][0]["seed"], opened(data).tobytes()))
            faults[fault]()
        assert client.url == local.url
    first = min(images)[0]
    assert sorted(images) == [(s, _tiles(s, 64, 64).tobytes()) for s in range(first, first + 16)]


def test_a_dead_first_url_is_passed_over(amco, local):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        dead = f"127.0.0.1:{unused.getsockname()[1]}"
        assert amco("status", "--json", "--url", dead, "--url", local.url).json()["station"] == "w0"


@pytest.mark.parametrize(
    ("given", "listed", "used"),
    [
        ("http://a.example", "http://192.0.2.1:8000", True),
        ("https://a.example", "http://192.0.2.1:8000", False),
        ("http://a.example", "http://127.0.0.1:8001", False),
    ],
)
def test_the_key_stays_within_tls_and_off_this_machines_ports(given, listed, used):
    assert Client(given)._may_use(listed) == used
