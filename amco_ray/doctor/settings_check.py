"""The checks that a service makes of its settings as it starts, apart from those of its workers."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from amco_ray.doctor.findings import Check, Fault
from amco_ray.doctor.nodes import NodeLayout
from amco_ray.errors import UserError
from amco_ray.runtime.session import reach_head
from amco_ray.service.config import ServiceConfig
from amco_ray.service.deploy.launch import open_policy
from amco_ray.service.deploy.placement import comfy_port_of, http_port_of
from amco_ray.service.http.listener import bind
from amco_ray.service.http.tls import https_context


def check_settings(layout: NodeLayout, address: str | None) -> Iterator[Check]:
    """Yield a result for each check. `address` is that of the head, if there is a cluster."""
    config = layout.spec.config
    yield _check("API key", lambda: "set" if config.key_digest() else "none")
    yield _check("policy", lambda: _check_policy(layout))
    yield _check("port", lambda: _check_ports(layout))
    if any(node.tls_cert_file for node in layout.here):
        yield _check("HTTPS", lambda: _check_certificates(layout))
    yield _check("folders", lambda: _check_folders(config))
    if address:
        yield _check("head", lambda: _check_head(address))


def _check(subject: str, summarise: Callable[[], str]) -> Check:
    """Run one check, which returns a summary or raises UserError."""
    try:
        return Check(subject, summary=summarise())
    except UserError as error:
        return Check(subject, Fault("refused", str(error)))


def _check_policy(layout: NodeLayout) -> str:
    config = layout.spec.config
    _, planner = open_policy(config)
    if config.nodes:
        planner.check_fits(len(config.nodes))
    return planner.name


def _check_ports(layout: NodeLayout) -> str:
    config = layout.spec.config
    # A remote node has a station only if it is the first.
    with_stations = [layout.here[0], *(node for node in layout.here[1:] if not node.remote)]
    ports = [http_port_of(layout.spec, node.name) for node in with_stations]
    comfy_ports = [comfy_port_of(layout.spec, node.name) for node in with_stations]
    ports += [port for port in comfy_ports if port is not None]
    for port in ports:
        bind(config.host, port).close()
    named = [str(port) for port in ports if port]
    return f"can listen on {', '.join(named) or 'any free one'}"


def _check_certificates(layout: NodeLayout) -> str:
    for node in layout.here:
        https_context(node)
    return "the certificate and its key can be used"


def _check_folders(config: ServiceConfig) -> str:
    """Nothing is made, so a folder that is not there is judged by the nearest one above it."""
    folders: list[Path] = [config.state_folder, *filter(None, [config.log_dir])]
    for folder in folders:
        nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise UserError(f"cannot write in {folder}")
    return f"can write in {' and '.join(map(str, folders))}"


def _check_head(address: str) -> str:
    if address == "auto":
        return "Ray looks for it on this machine; not asked"
    reach_head(address)
    return "its port is open"
