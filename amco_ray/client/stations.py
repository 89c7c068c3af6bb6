"""A client of the whole service: it moves to another station when its own fails."""

import base64
import contextlib
import json
import logging
import secrets
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any
from urllib.parse import urlsplit

from amco_ray.client.connection import Connection, ServiceError, StationLost
from amco_ray.errors import UserError
from amco_ray.policy.catalogue import PolicySource
from amco_ray.runtime.access import is_loopback

logger = logging.getLogger(__name__)

_OUTAGE_S = 120.0  # for which work that has begun waits for any station
_ROUND_S = 2.0

Image = tuple[bytes, dict[str, Any]]
"""With its `amco` object."""


class Client:
    def __init__(self, *urls: str) -> None:
        self._stations = [Connection(url) for url in urls]
        self._reached = False

    @property
    def url(self) -> str:
        return self._stations[0].url

    def cluster(self) -> dict[str, Any]:
        cluster = self._json("GET", "/v1/cluster")
        known, self._reached = {station.url for station in self._stations}, True
        others = [n["url"] for n in cluster["nodes"] if n["name"] != cluster["station"]]
        self._stations += [Connection(u) for u in others if u not in known and self._may_use(u)]
        return cluster

    def policy(self) -> PolicySource:
        body = self._json("GET", "/v1/policy")
        return PolicySource(body["name"], base64.b64decode(body["file"]), body["split"])

    def swap(self, policy: PolicySource) -> dict[str, Any]:
        file = base64.b64encode(policy.data).decode()
        body = {"name": policy.name, "file": file, "split": policy.split}
        return self._json("PUT", "/v1/policy", json=body)

    def metrics(self) -> str:
        return self._stations[0].read("GET", "/metrics").decode()

    def generate(self, body: dict[str, Any]) -> Iterator[Image]:
        """Each image as it arrives."""
        first, count = body.get("seed", -1), body.get("n", 1)
        first = secrets.randbelow(2**31) if first == -1 else first

        def request(missing: list[int]) -> tuple[list[int], dict[str, Any]]:
            run = [index for at, index in enumerate(missing) if index == missing[0] + at]
            return run, {"json": body | {"seed": first + run[0], "n": len(run), "stream": True}}

        # The service alone judges a count that no request could have.
        most = (self.cluster())["limits"]["images"]
        if not 0 < count <= most:
            self._json("POST", "/v1/images/generations", json=body)
        return (image for _, image in self.images("generations", count, request))

    def images(
        self, route: str, count: int, request: Callable[[list[int]], tuple[list[int], Any]]
    ) -> Iterator[tuple[int, Image]]:
        """Each of `count` images once, with its index, whichever stations that takes.

        Given the missing indices, `request` returns those that it asks for, and httpx's arguments.
        """
        missing, stations = list(range(count)), self._in_turn(_OUTAGE_S * self._reached)
        station = next(stations)
        while missing:
            asked, arguments = request(list(missing))
            try:
                for line in station.lines("POST", f"/v1/images/{route}", **arguments):
                    if line.startswith("data: "):
                        event = json.loads(line.removeprefix("data: "))
                        if "error" in event:
                            raise ServiceError(event["error"]["message"])
                        missing.remove(index := asked[event["amco"]["images"][0]["index"]])
                        yield index, (base64.b64decode(event["b64_json"]), event["amco"])
                        stations = self._in_turn(_OUTAGE_S)
                        next(stations)
                if set(asked) & set(missing):
                    raise StationLost(f"the reply from {station.url} was cut short")
            except StationLost as error:
                station = stations.throw(error)

    def _json(self, method: str, path: str, **request: Any) -> dict[str, Any]:
        station = next(stations := self._in_turn(0))
        while True:
            try:
                data = station.read(method, path, timeout=60, **request)
            except StationLost as error:
                station = stations.throw(error)
            else:
                with contextlib.suppress(ValueError):
                    return json.loads(data)
                raise UserError(f"{station.url} is not an amco service")

    def _in_turn(self, patience_s: float) -> Generator[Connection, None, None]:
        """Throw each failure in, to get the next station. The last one comes back out."""
        failures, since = 0, None
        while True:
            try:
                yield self._stations[0]
            except StationLost as error:
                failures, since = failures + 1, since or time.monotonic()
                self._stations.append(self._stations.pop(0))
                if failures % len(self._stations) == 0:
                    if time.monotonic() - since >= patience_s:
                        raise
                    time.sleep(_ROUND_S)
                if failures == 1:
                    logger.warning("%s; trying %s", error, self.url)

    def _may_use(self, url: str | None) -> bool:
        """The key must not leave TLS, nor go to this machine for a service on another."""
        own, other = urlsplit(self.url), urlsplit(url or "")
        local = is_loopback(other.hostname or "") and not is_loopback(own.hostname or "")
        return other.scheme == own.scheme and not local
