"""The addresses and names that settings hold: of servers, of hosts and of nodes."""

import contextlib
import ipaddress
import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator

from amco_ray.errors import UserError

_NODE_NAME = r"^[A-Za-z0-9]([A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?$"  # what a Ray label may hold


def check_node_name(name: str) -> str:
    if not re.fullmatch(_NODE_NAME, name):
        raise UserError(
            f"the name {name!r} must be up to 63 letters, digits, '-', '_' and '.', "
            "with a letter or digit at each end"
        )
    return name


def _server_url(text: str) -> str:
    """A server's address in its usual form. No error quotes it, since it may hold a password."""
    text = text.strip() if "://" in text else f"http://{text.strip()}"
    text = re.sub(r"/#[\w-]*$", "", text)  # ComfyUI's editor adds its open workflow's id
    if "@" in text:
        raise ValueError("must hold no credentials; put user:password in remote_key_file")
    try:
        parts = urlsplit(text)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or parts.query or parts.fragment or re.search(r"\s", text):
        raise ValueError("must be a server's address, such as http://192.0.2.7:7860")
    return text.rstrip("/").removesuffix("/sdapi/v1")


ServerUrl = Annotated[str, AfterValidator(_server_url)]


def name_for_server(url: str, position: int) -> str:
    """A name for a remote server's node: HOST-PORT on a private network, or else remote-POSITION.

    Callers see this name, and whoever knows a tunnel's public address can use its server.
    """
    parts = urlsplit(url)
    host = parts.hostname or ""
    try:
        is_private = not ipaddress.ip_address(host).is_global
    except ValueError:
        is_private = "." not in host.removesuffix(".local")
    name = f"{host}-{parts.port}" if parts.port else host
    if is_private and not parts.path and re.fullmatch(_NODE_NAME, name):
        return name
    return f"remote-{position}"


def normalise_host_name(text: str) -> str:
    """An entry of `allowed_hosts` as a bare name. People also paste a URL from their browser."""
    name = re.sub(r"^https?://|:\d+/?$|/$", "", text.strip().lower()).removesuffix(".")
    with contextlib.suppress(UnicodeError):
        name = name.encode("idna").decode()  # as a browser sends it
    if not re.fullmatch(r"\*|(\*\.)?[\w-]+(\.[\w-]+)*", name):
        raise ValueError(f"must be a name such as pc.example.com or *.example.com, not {text!r}")
    return name
