"""A worker's hang is noticed wherever it happens, as clients see it."""

import threading

import numpy as np

from tests.commands import eventually
from tests.service.harness import Local, Scripted

STALL_S = 1.5  # longer than any pause of a healthy worker on a busy machine
DEADLINE_S = 10


class Hang:
    """Blocks the first thread that calls it, until the `with` block ends."""

    def __init__(self):
        self.began = threading.Event()
        self._ended = threading.Event()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._ended.set()

    def __call__(self, *arguments):
        if not self.began.is_set():
            self.began.set()
            self._ended.wait(60)
        return b""


class HangsInEncoding(Scripted):
    """Its pictures of the prompt "hang" call `hang` when the encoder reads their pixels."""

    def __init__(self):
        super().__init__()
        self.hang = Hang()

    def draw(self, request, on_step):
        drawings = super().draw(request, on_step)
        if request.prompt != "hang":
            return drawings
        return [
            drawing._replace(image=SlowPixels(drawing.image, self.hang)) for drawing in drawings
        ]


class SlowPixels:
    def __init__(self, image, before_reading):
        self._image = image
        self._before_reading = before_reading

    def __array__(self, dtype=None, copy=None):
        self._before_reading()
        return np.asarray(self._image)


def fail_once(backend, prompt):
    """A request that fails here has one strike. If it is blamed for a hang too, it gets 500."""
    failures = []

    def before(request):
        if request.prompt == prompt and not failures:
            failures.append(request)
            raise RuntimeError("a passing fault")

    backend.before = before
    return failures


def makers(response):
    assert response.status_code == 200, response.text
    return {image["node"] for image in response.json()["amco"]["images"]}


def workers_up(local):
    return {node["name"] for node in local.http.get("/v1/cluster").json()["nodes"] if node["up"]}


def test_a_helper_that_hangs_loses_its_work_until_it_comes_back():
    backends = (Scripted(0.3, 0), Scripted(0.3, 0))
    with Local(*backends, stall_s=STALL_S) as local:
        with Hang() as hang:
            for backend in backends:
                backend.help = hang
            for _ in range(20):
                healthy = makers(local.generate())
                if hang.began.is_set():
                    break
            assert hang.began.is_set()
            assert makers(local.generate(4, deadline_s=DEADLINE_S)) == healthy
            assert workers_up(local) == healthy
        eventually(lambda: workers_up(local) == {"w0", "w1"})
        eventually(lambda: makers(local.generate(4)) == {"w0", "w1"})


def test_a_worker_that_hangs_while_it_times_itself_again_loses_its_work_and_blames_none():
    hanging = Scripted()
    other = Scripted()
    with Local(hanging, other, stall_s=STALL_S, policy="local") as local:
        failures = fail_once(other, "waiting")
        with Hang() as hang:
            hanging.before = hang
            assert hang.began.wait(30)
            assert makers(local.generate(1, "waiting", deadline_s=DEADLINE_S)) == {"w1"}
            assert (workers_up(local), len(failures)) == ({"w1"}, 1)
        eventually(lambda: makers(local.generate()) == {"w0"})


def test_a_hang_in_encoding_is_noticed_and_blamed_on_no_request():
    hanging = HangsInEncoding()
    other = Scripted()
    with Local(hanging, other, stall_s=STALL_S, policy="local") as local:
        failures = fail_once(other, "hang")
        with hanging.hang:
            assert makers(local.generate(1, "hang", deadline_s=DEADLINE_S)) == {"w1"}
            assert (workers_up(local), len(failures)) == ({"w1"}, 1)
        eventually(lambda: makers(local.generate()) == {"w0"})
