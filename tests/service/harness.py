"""A real station and real workers in this process, with backends that a test can break."""

import asyncio
import contextlib
import tempfile
import threading

import httpx
from prometheus_client.parser import text_string_to_metric_families

from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.config import Emulation, digest, load_service
from amco_ray.service.http.app import build_app
from amco_ray.service.http.comfy.port import ComfyPort
from amco_ray.service.http.listener import Listener
from amco_ray.service.http.tls import https_context
from amco_ray.service.messages import WORKER, Membership, Node
from amco_ray.service.rpc.certificates import Authority, obtain_credentials
from amco_ray.service.rpc.client import connect
from amco_ray.service.rpc.server import RpcServer
from amco_ray.service.station.jobs.api import STATION
from amco_ray.service.station.jobs.router import JobRouter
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
    """Workers w0, w1, …, and a station on each of the first `stations` nodes.

    They call each other over real connections. `url` and `http` lead to the first station.
    """

    def __init__(self, *backends, key=None, stations=1, **settings):
        self.backends, self.key, self._station_count = backends, key, stations
        self._state = tempfile.TemporaryDirectory()
        self.config = load_service(
            **{"policy": "optimal", "state_dir": self._state.name} | settings
        )
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._closing = contextlib.AsyncExitStack()
        self.workers, self.stations, self.urls = [], [], []
        self._servers = {}

    def __enter__(self):
        warm_up()
        self._thread.start()
        try:
            self.run(self._start())
            self.url, self.station = self.urls[0], self.stations[0]
            self.clients = [
                httpx.Client(base_url=url, timeout=60, trust_env=False, verify=False)
                for url in self.urls
            ]
            self.http = self.clients[0]
            for client in self.clients:
                self._closing.callback(client.close)
                eventually(lambda client=client: self._has_heard_from_all(client))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        self.run(self._stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        self._state.cleanup()

    def run(self, coroutine):
        """On the service's event loop."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def kill(self, name, *roles):
        """To its callers, it is as if the process of that node's worker or station had ended."""
        for role in roles:
            self._loop.call_soon_threadsafe(self._servers[name, role].close)

    def _has_heard_from_all(self, client):
        state = client.get("/readyz").json()
        return state["workers_up"] + len(state["away"]) == len(self.backends)

    async def _start(self):
        self._authority = Authority(Authority.new_key())
        self.nodes = {f"w{i}": Node(f"w{i}") for i in range(len(self.backends))}
        await asyncio.gather(*map(self._start_worker, self.nodes, self.backends))
        for name in list(self.nodes)[: self._station_count]:
            await self._start_station(name)
        await self._announce(self.stations[0].membership.policy)

    async def _listen(self, interface, name, target, credentials):
        address = await (server := RpcServer(interface, target, credentials)).listen(
            "127.0.0.1", [0]
        )
        self._closing.callback(server.close)
        self._servers[name, interface.role] = server
        self.nodes[name] = self.nodes[name]._replace(**{interface.role: address})

    def _connector(self, interface, credentials):
        return lambda name: connect(
            interface, name, lambda: getattr(self.nodes[name], interface.role), credentials
        )

    async def _start_worker(self, name, backend):
        credentials = await obtain_credentials("worker", name, self._authority.certify)
        to_worker = self._connector(WORKER, credentials)
        worker = Worker(
            backend, self.config.max_batch, self.config.stall_s, lambda node: to_worker(node.name)
        )
        self.workers.append(worker)
        await worker.start()
        await self._listen(WORKER, name, worker, credentials)

    async def _start_station(self, name):
        credentials = await obtain_credentials("station", name, self._authority.certify)
        listener = Listener("127.0.0.1", 0, https_context(self.config.node(name)))
        self.urls.append(listener.url(""))
        for node in [name] if self._station_count > 1 else self.nodes:
            self.nodes[node] = self.nodes[node]._replace(url=self.urls[-1])
        membership = Membership(0, (*self.nodes.values(),), PolicySource.find(self.config.policy))
        station = Station(name, self.config, membership, self._connector(WORKER, credentials))
        self.stations.append(station)
        self._closing.push_async_callback(station.close)
        jobs = JobRouter(station, self._connector(STATION, credentials))
        self._closing.push_async_callback(jobs.local.close)
        key_digest = self.key and digest(self.key.encode())
        if self.config.comfy_port is not None and len(self.stations) == 1:
            self._start_comfy_port(station, jobs, key_digest)
        await self._listen(STATION, name, jobs.local, credentials)
        listener.start(build_app(station, jobs, key_digest, self._announce))
        self._closing.push_async_callback(listener.stop, 1)

    def _start_comfy_port(self, station, jobs, key_digest):
        tls = https_context(self.config.node(station.name))
        port = ComfyPort(Listener("127.0.0.1", self.config.comfy_port, tls), station, jobs.local)
        port.start(key_digest)
        self._closing.push_async_callback(port.stop)
        self.front, self.comfy_url = port.front, port.listener.url("")
        self.nodes[station.name] = self.nodes[station.name]._replace(comfy_url=self.comfy_url)

    async def _announce(self, policy):
        for station in self.stations:
            station.apply_membership(Membership(0, (*self.nodes.values(),), policy))

    async def _stop(self):
        await self._closing.aclose()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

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
