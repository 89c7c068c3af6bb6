"""A real station and real workers in this process, with backends that a test can break."""

import asyncio
import tempfile
import threading

import httpx
from prometheus_client.parser import text_string_to_metric_families

from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.config import Emulation, digest, load_service
from amco_ray.service.http.app import build_app
from amco_ray.service.http.listener import Listener
from amco_ray.service.messages import Membership, Node
from amco_ray.service.station.jobs.desk import JobRouter
from amco_ray.service.station.station import Station
from amco_ray.service.station.warm_up import warm_up
from amco_ray.service.worker.backends.emulated import EmulatedBackend
from amco_ray.service.worker.worker import Worker
from tests.builders import opened
from tests.commands import eventually, plain_http


class Scripted(EmulatedBackend):
    """`before(order)` runs ahead of every batch. Steps are counted."""

    def __init__(self, per_image_s=0.01, setup_s=0.002):
        super().__init__(Emulation(per_image_s=per_image_s, setup_s=setup_s), 20)
        self.before, self.batches, self.steps = lambda order: None, [], 0

    def draw(self, order, on_step):
        def counted():
            self.steps += 1
            on_step()

        self.before(order)
        drawn = super().draw(order, counted)
        self.batches.append((order.prompt, len(order.seeds)))
        return [each._replace(flagged=order.prompt == "flag me") for each in drawn]


class Local:
    def __init__(self, *backends, key=None, **settings):
        self.backends, self.key = backends, key
        self._state = tempfile.TemporaryDirectory()
        self.config = load_service(
            **{"policy": "optimal", "state_dir": self._state.name} | settings
        )
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self):
        warm_up()
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)

        def heard():
            state = self.http.get("/readyz").json()
            return state["workers_up"] + len(state["away"]) == len(self.backends)

        eventually(heard)
        return self

    def __exit__(self, *error):
        self.http.close()
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._state.cleanup()

    async def _start(self):
        config, workers = self.config, {}

        def connect(name):
            return lambda method, *arguments: getattr(workers[name], method)(*arguments)

        for index, backend in enumerate(self.backends):
            workers[f"w{index}"] = Worker(
                backend, config.max_batch, config.stall_s, lambda node: connect(node.name)
            )
        await asyncio.gather(*(worker.start() for worker in workers.values()))

        async def swap(policy):
            self.station.follow(self.station.membership._replace(policy=policy))

        self._listener = Listener("127.0.0.1", 0)
        self.url = self._listener.url("")
        nodes = tuple(Node(name, self.url) for name in workers)
        self.station = Station(
            "w0", config, Membership(0, nodes, PolicySource.find(config.policy)), connect
        )
        self.desk, key_digest = JobRouter(self.station), self.key and digest(self.key.encode())
        self._listener.start(build_app(self.station, key_digest, swap, self.desk))

    async def _stop(self):
        await self._listener.stop(1)
        await self.desk.own.close()
        await self.station.close()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.wait(others)

    def generate(self, n=1, prompt="x", headers=None, **more):
        body = {"prompt": prompt, "n": n, **more}
        return self.http.post("/v1/images/generations", json=body, headers=headers)

    def edit(self, image, mask=None, **fields):
        files = {"image": image} | ({"mask": mask} if mask else {})
        return self.http.post("/v1/images/edits", data={"prompt": "x", **fields}, files=files)

    def backlog(self):
        return sum(node["backlog_images"] for node in self.http.get("/v1/cluster").json()["nodes"])


def metric(url, name, **labels):
    families = text_string_to_metric_families(plain_http("GET", f"{url}/metrics").text)
    return sum(
        sample.value
        for family in families
        for sample in family.samples
        if sample.name == name and labels.items() <= sample.labels.items()
    )


def result(response):
    """A reply's first picture, and its warnings as one text."""
    assert response.status_code == 200, response.text
    reply = response.json()
    return opened(reply["data"][0]["b64_json"]), " ".join(reply["amco"].get("warnings", ()))
