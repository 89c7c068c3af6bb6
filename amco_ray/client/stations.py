"""A client of the whole service: it moves to another station when its own fails."""

import base64
import contextlib
import json
import logging
import secrets
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from amco_ray.client.connection import Connection, ServiceError, StationLost, TlsMismatch
from amco_ray.client.tls import Trust
from amco_ray.errors import UserError
from amco_ray.policy.catalogue import PolicySource
from amco_ray.runtime.access import is_loopback

logger = logging.getLogger(__name__)

_MAX_OUTAGE_S = 120.0  # how long work that has begun waits for any station to come back
_PAUSE_BETWEEN_ROUNDS_S = 2.0  # a round tries each station once
_REQUEST_TIMEOUT_S = 60  # for a request that is not streamed

ReceivedPicture = tuple[bytes, dict[str, Any]]
"""A picture's file, and the `amco` object of the event that brought it."""
RequestBuilder = Callable[[list[int]], tuple[list[int], dict[str, Any]]]
"""Given the indices of the missing pictures, returns those to ask for, and httpx's arguments."""


@dataclass
class _Retries:
    """How far a request has got in trying the stations, since it last made progress."""

    patience_s: float
    """How long after the first failure it goes on starting new rounds."""
    give_up_at: float | None = None
    failures_in_round: int = 0
    transient_failure: StationLost | None = None
    """The round's latest failure that waiting might mend, which is any but a `TlsMismatch`."""


class Client:
    """A client of a service, through the given stations and any others that they name."""

    def __init__(self, *urls: str, ca_file: Path | None = None) -> None:
        self.trust = Trust(ca_file)
        self._stations = [Connection(url, self.trust) for url in urls]
        """The first is the one in use. One that fails goes to the end."""
        self._warned_mismatches: set[str] = set()
        self._has_reached_service = False

    @property
    def url(self) -> str:
        return self._stations[0].url

    def cluster(self) -> dict[str, Any]:
        """The service's status. The other stations that it lists are kept for failover."""
        cluster = self._request_json("GET", "/v1/cluster")
        self._has_reached_service = True
        known_urls = {station.url for station in self._stations}
        for node in cluster["nodes"]:
            is_new = node["name"] != cluster["station"] and node["url"] not in known_urls
            if is_new and self._may_use(node["url"]):
                self._stations.append(Connection(node["url"], self.trust))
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
        body = self._request_json("GET", "/v1/policy")
        return PolicySource(body["name"], base64.b64decode(body["file"]), body["split"])

    def swap(self, policy: PolicySource) -> dict[str, Any]:
        file = base64.b64encode(policy.data).decode()
        body = {"name": policy.name, "file": file, "split": policy.split}
        return self._request_json("PUT", "/v1/policy", json=body)

    def metrics(self) -> str:
        return self._stations[0].read("GET", "/metrics").decode()

    def generate(self, body: dict[str, Any]) -> Iterator[ReceivedPicture]:
        """Ask for pictures from a prompt, and yield each as it arrives."""
        count = body.get("n", 1)
        first_seed = body.get("seed", -1)
        if first_seed == -1:  # it is chosen here, so that another station can go on from it
            first_seed = secrets.randbelow(2**31)

        def build_request(missing: list[int]) -> tuple[list[int], dict[str, Any]]:
            # One request has consecutive seeds, so it stops at the first picture that has arrived.
            asked = [index for offset, index in enumerate(missing) if index == missing[0] + offset]
            fields = {"seed": first_seed + asked[0], "n": len(asked), "stream": True}
            return asked, {"json": body | fields}

        max_count = self.cluster()["limits"]["images"]
        if not 0 < count <= max_count:  # send it as it is, so that the service words the refusal
            self._request_json("POST", "/v1/images/generations", json=body)
        return (picture for _, picture in self.images("generations", count, build_request))

    def images(
        self, route: str, count: int, build_request: RequestBuilder
    ) -> Iterator[tuple[int, ReceivedPicture]]:
        """Yield each of `count` pictures once, with its index.

        If a station is lost, the next one is asked for the pictures that are still missing.
        """
        missing = list(range(count))
        retries = _Retries(patience_s=_MAX_OUTAGE_S if self._has_reached_service else 0)
        while missing:
            station = self._stations[0]
            asked, arguments = build_request(list(missing))
            try:
                for line in station.lines("POST", f"/v1/images/{route}", **arguments):
                    if not line.startswith("data: "):
                        continue
                    event = json.loads(line.removeprefix("data: "))
                    if "error" in event:
                        raise ServiceError(event["error"]["message"])
                    index = asked[event["amco"]["images"][0]["index"]]
                    missing.remove(index)
                    yield index, (base64.b64decode(event["b64_json"]), event["amco"])
                    retries = _Retries(patience_s=_MAX_OUTAGE_S)
                if set(asked) & set(missing):
                    raise StationLost(f"the reply from {station.url} was cut short")
            except StationLost as failure:
                self._fail_over(failure, retries)

    def _request_json(self, method: str, path: str, **request: Any) -> dict[str, Any]:
        """Send a request to the first station that answers it. Each is tried only once."""
        retries = _Retries(patience_s=0)
        while True:
            station = self._stations[0]
            try:
                data = station.read(method, path, timeout=_REQUEST_TIMEOUT_S, **request)
            except StationLost as failure:
                self._fail_over(failure, retries)
            else:
                with contextlib.suppress(ValueError):
                    return json.loads(data)
                raise UserError(f"{station.url} is not an amco service")

    def _fail_over(self, failure: StationLost, retries: _Retries) -> None:
        """Move on to the next station, or raise a failure if it is time to give up.

        That is after a round in which every station failed: at once if TLS is what is wrong with
        them all, and otherwise when the patience has run out.
        """
        is_first_failure = retries.give_up_at is None
        if retries.give_up_at is None:
            retries.give_up_at = time.monotonic() + retries.patience_s
        if not isinstance(failure, TlsMismatch):
            retries.transient_failure = failure
        retries.failures_in_round += 1
        self._stations.append(self._stations.pop(0))

        round_is_over = retries.failures_in_round >= len(self._stations)
        if round_is_over:
            if retries.transient_failure is None:
                raise failure
            if time.monotonic() >= retries.give_up_at:
                self._warn_if_mismatch(failure)
                raise retries.transient_failure
        if isinstance(failure, TlsMismatch):
            self._warn_if_mismatch(failure)
        elif is_first_failure:
            logger.warning("%s; trying %s", failure, self.url)
        if round_is_over:
            time.sleep(_PAUSE_BETWEEN_ROUNDS_S)
            retries.failures_in_round = 0
            retries.transient_failure = None

    def _warn_if_mismatch(self, failure: StationLost) -> None:
        """Warn only once of each station, though it is tried again in every round."""
        if isinstance(failure, TlsMismatch) and str(failure) not in self._warned_mismatches:
            self._warned_mismatches.add(str(failure))
            logger.warning("Passing over a station: %s", failure)

    def _may_use(self, url: str | None) -> bool:
        """Whether a station that the service lists may be sent the API key.

        The key must not leave TLS, nor go to a port of this machine if the service is on another.
        """
        current = urlsplit(self.url)
        listed = urlsplit(url or "")
        if listed.scheme != current.scheme:
            return False
        return is_loopback(current.hostname or "") or not is_loopback(listed.hostname or "")
