"""A client of the whole service: it moves to another station when its own fails."""

import base64
import contextlib
import json
import logging
import secrets
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from amco_ray.client.connection import Connection, ServiceError, StationLost, TlsMismatch
from amco_ray.client.tls import Trust
from amco_ray.errors import UserError
from amco_ray.policy.catalogue import PolicySource
from amco_ray.runtime.access import is_loopback

logger = logging.getLogger(__name__)

_OUTAGE_S = 120.0  # for which work that has begun waits for any station
_ROUND_S = 2.0

Image = tuple[bytes, dict[str, Any]]
"""With its `amco` object."""


class Client:
    """A client of a service, through the given stations and any others that they name."""

    def __init__(self, *urls: str, ca_file: Path | None = None) -> None:
        self.trust = Trust(ca_file)
        self._stations = [Connection(url, self.trust) for url in urls]
        self._warned: set[str] = set()
        self._reached = False

    @property
    def url(self) -> str:
        return self._stations[0].url

    def cluster(self) -> dict[str, Any]:
        cluster = self._json("GET", "/v1/cluster")
        known, self._reached = {station.url for station in self._stations}, True
        others = [n["url"] for n in cluster["nodes"] if n["name"] != cluster["station"]]
        self._stations += [
            Connection(url, self.trust) for url in others if url not in known and self._may_use(url)
        ]
        return cluster

    def usable_urls(self, urls: list[str]) -> list[str]:
        """Those of the service's stations that may be sent the key, and whose TLS fits.

        This is for callers that connect by themselves. A station that is merely down is kept.
        """
        usable = []
        for url in filter(self._may_use, urls):
            try:
                Connection(url, self.trust).check_alive()
            except TlsMismatch as error:
                self._warn_if_mismatch(error)
                continue
            except UserError:
                pass
            usable.append(url)
        return usable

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
        missing, stations = list(range(count)), self._failover(_OUTAGE_S * self._reached)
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
                        stations = self._failover(_OUTAGE_S)
                        next(stations)
                if set(asked) & set(missing):
                    raise StationLost(f"the reply from {station.url} was cut short")
            except StationLost as error:
                station = stations.throw(error)

    def _json(self, method: str, path: str, **request: Any) -> dict[str, Any]:
        station = next(stations := self._failover(0))
        while True:
            try:
                data = station.read(method, path, timeout=60, **request)
            except StationLost as error:
                station = stations.throw(error)
            else:
                with contextlib.suppress(ValueError):
                    return json.loads(data)
                raise UserError(f"{station.url} is not an amco service")

    def _failover(self, patience_s: float) -> Generator[Connection, None, None]:
        """Yield the station to use. Throw each failure in, to get the next.

        After a round in which every station failed, a failure comes back out: at once if TLS is
        what is wrong with them all, and otherwise when `patience_s` has passed.
        """
        give_up_at = None
        while True:
            outage = None  # the round's last failure that waiting might mend
            for tried in range(1, len(self._stations) + 1):
                try:
                    yield self._stations[0]
                except StationLost as error:
                    failure = error
                is_first_failure = give_up_at is None
                if give_up_at is None:
                    give_up_at = time.monotonic() + patience_s
                if not isinstance(failure, TlsMismatch):
                    outage = failure
                self._stations.append(self._stations.pop(0))
                if tried == len(self._stations):
                    if outage is None:
                        raise failure
                    if time.monotonic() >= give_up_at:
                        self._warn_if_mismatch(failure)
                        raise outage
                if isinstance(failure, TlsMismatch):
                    self._warn_if_mismatch(failure)
                elif is_first_failure:
                    logger.warning("%s; trying %s", failure, self.url)
            time.sleep(_ROUND_S)

    def _warn_if_mismatch(self, failure: StationLost) -> None:
        """Once for each station, though it is tried again in every round."""
        if isinstance(failure, TlsMismatch) and str(failure) not in self._warned:
            self._warned.add(str(failure))
            logger.warning("Passing over a station: %s", failure)

    def _may_use(self, url: str | None) -> bool:
        """The key must not leave TLS, nor go to this machine for a service on another."""
        own, other = urlsplit(self.url), urlsplit(url or "")
        local = is_loopback(other.hostname or "") and not is_loopback(own.hostname or "")
        return other.scheme == own.scheme and not local
