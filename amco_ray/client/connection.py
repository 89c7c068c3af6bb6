"""A small client of the service, for the command line."""

import base64
import contextlib
import json
import os
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

import httpx

from amco_ray.errors import UserError
from amco_ray.policy.catalogue import PolicySource
from amco_ray.runtime.access import API_KEY_VARIABLE, is_loopback


class ServiceError(UserError):
    def __init__(self, message: str, retry_after_s: float | None = None) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


def connection_options(url: str) -> dict[str, Any]:
    """For httpx. There is no read timeout, since the service enforces each task's deadline."""
    url = (url if "://" in url else f"http://{url}").rstrip("/").removesuffix("/v1")
    key = os.environ.get(API_KEY_VARIABLE, "").strip()
    try:
        httpx.URL(url)
        host = urlsplit(url).hostname or ""
    except (httpx.InvalidURL, ValueError) as error:
        raise UserError(f"{url} is not a URL: {error}") from None
    return {
        "base_url": url,
        "headers": {"Authorization": f"Bearer {key}".encode()} if key else {},
        "timeout": httpx.Timeout(None, connect=10),
        "trust_env": not is_loopback(host),  # a proxy cannot reach our loopback
    }


class Client:
    def __init__(self, url: str) -> None:
        self.url = url
        self._http = httpx.Client(**connection_options(url))

    def cluster(self) -> dict[str, Any]:
        return self._json("GET", "/v1/cluster")

    def policy(self) -> PolicySource:
        body = self._json("GET", "/v1/policy")
        return PolicySource(body["name"], base64.b64decode(body["file"]), body["split"])

    def swap(self, policy: PolicySource) -> dict[str, Any]:
        file = base64.b64encode(policy.data).decode()
        body = {"name": policy.name, "file": file, "split": policy.split}
        return self._json("PUT", "/v1/policy", json=body)

    def metrics(self) -> str:
        with self._request("GET", "/metrics") as response:
            return response.read().decode()

    def images(self, route: str, **request: Any) -> Iterator[tuple[bytes, dict[str, Any]]]:
        """Each image of a streaming request as it arrives, with its `amco` object."""
        with self._request("POST", f"/v1/images/{route}", **request) as response:
            for line in response.iter_lines():
                if line.startswith("data: "):
                    event = json.loads(line.removeprefix("data: "))
                    if "error" in event:
                        raise ServiceError(event["error"]["message"])
                    yield base64.b64decode(event["b64_json"]), event["amco"]

    def _json(self, method: str, path: str, **request: Any) -> dict[str, Any]:
        with self._request(method, path, timeout=60, **request) as response:
            return json.loads(response.read())

    @contextlib.contextmanager
    def _request(self, method: str, path: str, **request: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, path, **request) as response:
                if not response.is_success:
                    raise self._error(response)
                yield response
        except httpx.TransportError as error:
            raise UserError(f"cannot reach the service at {self.url}: {error}") from None

    def _error(self, response: httpx.Response) -> ServiceError:
        if response.status_code == 401:
            return ServiceError(f"{self.url} needs its API key; set {API_KEY_VARIABLE}")
        try:
            message = json.loads(response.read())["error"]["message"]
        except (ValueError, KeyError, TypeError):
            message = f"{self.url} answered {response.status_code}, and is not an amco service"
        wait = response.headers.get("retry-after", "")
        return ServiceError(message, float(wait) if wait.isdecimal() else None)
