"""The routes that say how the service is doing."""

from typing import Any
from urllib.parse import urlsplit

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from amco_ray.runtime.access import is_loopback
from amco_ray.service.http.cluster_description import describe_cluster
from amco_ray.service.http.listener import host_and_port
from amco_ray.service.station.station import Station


def status_routes(station: Station) -> APIRouter:
    router = APIRouter(tags=["status"])
    workers = station.workers

    @router.get("/v1/cluster")
    async def cluster(timeline: bool = False) -> dict[str, Any]:
        """Nodes, measured speeds, backlogs and the policy. Times count from now."""
        return await describe_cluster(station, with_timeline=timeline)

    @router.get("/v1/targets")
    async def targets(request: Request) -> list[dict[str, Any]]:
        """The stations, in the form of Prometheus's HTTP service discovery."""

        def target(name: str, url: str) -> dict[str, Any]:
            parts = urlsplit(url)
            address = parts.netloc
            labels = {"station": name}
            # The stations of one machine have loopback URLs, which Prometheus may not reach.
            if is_loopback(parts.hostname or "") and not is_loopback(station.config.host):
                address = host_and_port(request.url.hostname or "", parts.port or 0)
            if parts.scheme == "https":
                labels["__scheme__"] = "https"
            return {"targets": [address], "labels": labels}

        return [target(node.name, node.url) for node in station.membership.nodes if node.url]

    @router.get("/healthz")
    async def healthz() -> dict[str, bool]:
        """The station is alive."""
        return {"alive": True}

    @router.get("/readyz")
    async def readyz() -> JSONResponse:
        """200 while any worker is up, and 503 otherwise."""
        up = len(workers.cluster.up_workers())
        away = [client.name for client in workers.clients if client.server_problem]
        return JSONResponse({"ready": up > 0, "workers_up": up, "away": away}, 200 if up else 503)

    @router.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """This station's metrics, for Prometheus."""
        text = generate_latest(station.metrics.registry)
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return router
