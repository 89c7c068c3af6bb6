"""The routes that say how the service is doing."""

import asyncio
import time
from typing import Any
from urllib.parse import urlsplit

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from amco_ray.service.samplers import SAMPLERS
from amco_ray.service.station.station import Station

_TIMELINE_S = 120
_CATCH_UP_S = 0.2


def status_routes(station: Station) -> APIRouter:
    router = APIRouter(tags=["status"])

    @router.get("/v1/cluster")
    async def cluster(timeline: bool = False) -> dict[str, Any]:
        """Nodes, measured speeds, backlogs and the policy. Times count from now."""
        if station.wake():
            await asyncio.sleep(_CATCH_UP_S)
        catalogue = station.catalogue
        default = catalogue.default if station.ready else None
        info = catalogue.models[default] if default else None
        return {
            "station": station.name,
            "policy": station.planner.name,
            "split": station.planner.splitter,
            "model": default,
            "size": info and "{}x{}".format(*info.size),
            "steps": info.steps if info else station.config.steps,
            "models": [name for name, each in catalogue.models.items() if not each.problem],
            "loras": [name for name, each in catalogue.loras.items() if not each.problem],
            "samplers": list(SAMPLERS),
            "limits": station.config.limits.model_dump(),
            "nodes": [_describe_node(station, j, timeline) for j in range(len(station.links))],
        }

    @router.get("/v1/targets")
    async def targets() -> list[dict[str, Any]]:
        """The stations, in the form of Prometheus's HTTP service discovery."""
        return [
            {"targets": [urlsplit(node.url).netloc], "labels": {"station": node.name}}
            for node in station.roll.nodes
            if node.url
        ]

    @router.get("/healthz")
    async def healthz() -> dict[str, bool]:
        """The station is alive."""
        return {"alive": True}

    @router.get("/readyz")
    async def readyz() -> JSONResponse:
        """200 while any worker is up, and 503 otherwise."""
        up = len(station.scheduler.outlook.up())
        return JSONResponse({"ready": up > 0, "workers_up": up}, 200 if up else 503)

    @router.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """This station's metrics, for Prometheus."""
        text = generate_latest(station.metrics.registry)
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return router


def _describe_node(station: Station, worker: int, timeline: bool) -> dict[str, Any]:
    now, link, outlook = time.monotonic(), station.links[worker], station.scheduler.outlook
    line = outlook.lines[worker]
    report, profile = line.report, link.profile
    files: list[Any] = (
        [*profile.models.values(), *(profile.loras or {}).values()] if profile else []
    )
    node = {
        "name": link.name,
        "url": station.roll.nodes[worker].url,
        "up": report is not None,
        "device": profile and profile.device,
        "emulated": bool(profile and profile.emulated),
        "setup_s": report and report.cost.setup_s,
        "per_image_s": report and report.cost.per_image_s,
        "max_batch": report and report.cost.price(report.cost.shape).batch,
        "latency_s": report and line.link.latency_s,
        "load": report and report.load,
        "backlog_s": float(outlook.backlog_s(now)[worker]),
        "backlog_images": sum(entry.images for entry in (line.running, *line.queued) if entry),
        "models": list(line.shelf.sizes) if profile else [],
        "loras": sorted(line.shelf.loras or ()),
        "loaded": list(report.memory.models) if report else [],
        "max_loaded": profile and profile.max_loaded,
        "load_s": report.cost.loads_s if report else {},
        "lora_load_s": report and report.cost.lora_load_s,
        "problems": {each.path: each.problem for each in files if each.problem},
    }
    if not timeline:
        return node
    spans = [(run.task, run.images, run.started_s, run.ended_s, "done") for run in link.runs]
    if running := line.running:
        free_at = max(now, running.turn_s + running.cost_s)
        spans.append((running.task, running.images, running.turn_s, free_at, "running"))
        for entry in line.queued:
            spans.append((entry.task, entry.images, free_at, free_at + entry.cost_s, "queued"))
            free_at += entry.cost_s
    batches = [
        {"task": task, "images": images, "start_s": start - now, "end_s": end - now, "state": state}
        for task, images, start, end, state in spans
        if end > now - _TIMELINE_S
    ]
    return node | {"timeline": batches}
