"""Who may use the ComfyUI port. The editor cannot send a key, so a browser signs in instead."""

import hmac
import time
from urllib.parse import parse_qs

from starlette.requests import HTTPConnection, Request
from starlette.responses import HTMLResponse, RedirectResponse, Response

from amco_ray.service.config import ServiceConfig
from amco_ray.service.http.access import AccessRules, Authorization, check_path, check_same_site
from amco_ray.service.http.errors import ApiError

SIGN_IN_PATH = "/sign-in"
_COOKIE = "amco-comfy"
_SIGNED_IN_S = 30 * 86400
_PAGE_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Sign in to ComfyUI</title>
<style>
  :root { color-scheme: dark; font: 15px/1.45 system-ui, sans-serif; }
  body { display: grid; place-items: center; height: 100vh; margin: 0; background: #11141a; }
  form { display: grid; gap: 12px; width: 300px; }
  h1, p { margin: 0; }
  input, button { padding: 8px; font: inherit; }
</style>
<form method="post" action="sign-in">
  <h1>ComfyUI</h1>
  <p>MESSAGE</p>
  <input name="key" type="password" placeholder="API key" aria-label="API key" required autofocus>
  <button>Sign in</button>
</form>
</html>
"""


class ComfyAccess:
    """Decides whether a request or a websocket is let in."""

    def __init__(self, key_digest: str | None, config: ServiceConfig) -> None:
        self._key_digest = key_digest
        self._rules = AccessRules(key_digest, config)
        # A host's ports share their cookies, and may belong to services with other keys.
        self._cookie = f"{_COOKIE}-{self._signature('name')[:8]}" if key_digest else _COOKIE

    def check(self, connection: HTTPConnection) -> None:
        """Raises ApiError."""
        headers = connection.headers
        path = connection.scope["path"]
        check_path(path)
        authorization = Authorization.of(headers)
        has_key = self._rules.is_the_key(authorization.key)
        if not self._key_digest:  # nearly every route here shows work, so no program is exempt
            self._rules.check_host_name(headers)
        elif not (has_key or path == SIGN_IN_PATH or self._is_signed_in(connection)):
            message = "this service needs its API key, as 'Authorization: Bearer KEY'"
            raise ApiError(message, status=401, code="invalid_api_key")
        only_reads = connection.scope.get("method") in ("GET", "HEAD")
        if not (only_reads or (has_key and authorization.scheme == "bearer")):
            check_same_site(headers)

    async def sign_in(self, request: Request) -> Response:
        """Set a cookie for a browser that has posted the right key.

        Browsers send a cookie to every port of its host. So this one does not hold the key, and
        opens no other port.
        """
        reply = RedirectResponse("./", 303)
        if request.method == "GET" or not self._key_digest:
            return reply
        key = parse_qs((await request.body()).decode(errors="replace")).get("key", [""])[0]
        if not self._rules.is_the_key(key.strip().encode()):
            return sign_in_page("That key is not this service's.")
        expires = str(int(time.time()) + _SIGNED_IN_S)
        reply.set_cookie(
            self._cookie,
            f"{expires}.{self._signature(expires)}",
            max_age=_SIGNED_IN_S,
            httponly=True,
            secure=request.scope["scheme"] == "https",
        )
        return reply

    def _is_signed_in(self, connection: HTTPConnection) -> bool:
        expires, _, signature = connection.cookies.get(self._cookie, "").partition(".")
        if not expires.isdecimal():
            return False
        is_ours = hmac.compare_digest(signature.encode(), self._signature(expires).encode())
        return is_ours and time.time() < int(expires)

    def _signature(self, text: str) -> str:
        assert self._key_digest
        return hmac.digest(self._key_digest.encode(), f"{_COOKIE} {text}".encode(), "sha256").hex()


def sign_in_page(message: str = "This service needs its API key.") -> Response:
    headers = {"Content-Security-Policy": _PAGE_POLICY, "Cache-Control": "no-store"}
    return HTMLResponse(_PAGE.replace("MESSAGE", message), 401, headers)
