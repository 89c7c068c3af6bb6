"""Who may use a station: its API key, and its refusal of other sites' pages."""

import base64
import contextlib
import hmac
import ipaddress
import re
import socket
from fnmatch import fnmatchcase
from typing import NamedTuple
from urllib.parse import urlsplit

from fastapi import Request
from starlette.datastructures import Headers

from amco_ray.service.config import ServiceConfig, digest
from amco_ray.service.http.errors import ApiError

_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f]")
_LINKS = "/files/"
_OPEN_PATHS = ("/", "/docs", "/healthz", "/readyz", "/metrics")
_OPEN_FOLDERS = ("/console/", _LINKS)
# A page can send a GET with none of a browser's headers, so these paths always check the host.
_PATHS_THAT_LIST_WORK = ("/v1/jobs",)
# Browsers send these by themselves, and programs do not. The last comes with opening a page.
_BROWSER_HEADERS = ("origin", "referer", "sec-fetch-site", "upgrade-insecure-requests")


class Authorization(NamedTuple):
    """What a request's Authorization header says."""

    scheme: str
    user: str = ""
    key: bytes = b""

    @classmethod
    def of(cls, headers: Headers) -> "Authorization":
        scheme, _, text = headers.get("authorization", "").partition(" ")
        scheme = scheme.lower()
        if scheme == "bearer":
            return cls(scheme, key=text.strip().encode("latin-1"))
        if scheme == "basic":
            with contextlib.suppress(ValueError):
                user, _, password = base64.b64decode(text).partition(b":")
                return cls(scheme, user.decode(errors="replace"), password)
        return cls(scheme)


def caller_name(request: Request, user: str = "") -> str:
    """Who is asking: the client's address, and its user name if it gave one."""
    return f"{user} at {request.client.host if request.client else ''}".strip()


class AccessRules:
    """The rules that let a request in or refuse it, by its method, path and headers."""

    def __init__(self, key_digest: str | None, config: ServiceConfig) -> None:
        self._key_digest = key_digest
        machine = socket.gethostname().lower()
        short_name = machine.partition(".")[0]
        machine_names = ("localhost", "*.localhost", machine, short_name, f"{short_name}.local")
        self._known_hosts = (*machine_names, config.host.lower(), *config.allowed_hosts)

    def check(self, method: str, path: str, headers: Headers) -> None:
        """Raises ApiError if the request may not come in."""
        check_path(path)
        authorization = Authorization.of(headers)
        if self._key_digest:
            self._check_key(path, authorization.key)
        else:
            self._check_host(path, headers)
        # A browser adds a remembered password by itself, whichever page is asking.
        has_bearer_key = self._key_digest and authorization.scheme == "bearer"
        if method != "GET" and not has_bearer_key:
            check_same_site(headers)

    def is_the_key(self, key: bytes) -> bool:
        return bool(self._key_digest and hmac.compare_digest(digest(key), self._key_digest))

    def _check_key(self, path: str, key: bytes) -> None:
        is_open = path in _OPEN_PATHS or path.startswith(_OPEN_FOLDERS)
        if is_open or self.is_the_key(key):
            return
        if path.startswith("/sdapi/"):
            form = "the password of any user name"
            challenge = 'Basic realm="amco-ray"'
        else:
            form = "'Authorization: Bearer KEY'"
            challenge = "Bearer"
        raise ApiError(
            f"this service needs its API key, as {form}",
            status=401,
            code="invalid_api_key",
            headers={"WWW-Authenticate": challenge},
        )

    def _check_host(self, path: str, headers: Headers) -> None:
        from_a_browser = any(name in headers for name in _BROWSER_HEADERS)
        if not (from_a_browser or path.rstrip("/") in _PATHS_THAT_LIST_WORK):
            return
        if not path.startswith(_LINKS):  # any site may show a link's picture, and none can guess it
            self.check_host_name(headers)

    def check_host_name(self, headers: Headers) -> None:
        """Refuse a request whose Host header has a name that is not known for this station.

        Any site can point its name at this machine, which is called DNS rebinding. The browser then
        takes the station for that site, and only the name in Host gives it away.
        """
        host = _host_of(headers)
        if _is_address(host) or any(fnmatchcase(host, known) for known in self._known_hosts):
            return
        raise ApiError(
            f"this service has no API key, and does not know the name {host[:100]!r}; use its "
            "address, or add that name to allowed_hosts in the service file",
            status=403,
            code="host_not_allowed",
        )


def check_path(path: str) -> None:
    """Refuse a path with a control character.

    A route also matches its path with a newline at the end, and the rules of access would not.
    """
    if _CONTROL_CHARACTER.search(path):
        raise ApiError("a path cannot hold a control character")


def check_same_site(headers: Headers) -> None:
    if _is_cross_site(headers):
        raise ApiError("pages from other sites may not use this service", status=403)


def _host_of(headers: Headers) -> str:
    """The name in the Host header, in lower case and without its port."""
    with contextlib.suppress(ValueError):
        return (urlsplit(f"//{headers.get('host', '')}").hostname or "").removesuffix(".")
    return ""


def _is_address(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(ipaddress.ip_address(host))
    return False


def _is_cross_site(headers: Headers) -> bool:
    """Whether another site's page sent the request. Any page can post a form to loopback.

    The header Sec-Fetch-Site is trusted first, since a proxy may have rewritten Host. Browsers send
    that header only to HTTPS sites and to loopback.
    """
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    try:
        return "origin" in headers and urlsplit(headers["origin"]).netloc != headers.get("host")
    except ValueError:
        return True
