"""The routes that say how the service is doing."""

import asyncio
import time
from typing import Any
from urllib.parse import urlsplit

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from amco_ray.core.worker_state import WorkerState
from amco_ray.runtime.access import is_loopback
from amco_ray.service.messages import PastRun
from amco_ray.service.samplers import SAMPLERS
from amco_ray.service.station.station import Station

_TIMELINE_S = 120


def status_routes(station: Station) -> APIRouter:
    router = APIRouter(tags=["status"])

    @router.get("/v1/cluster")
    async def cluster(timeline: bool = False) -> dict[str, Any]:
        """Nodes, measured speeds, backlogs and the policy. Times count from now."""
        cluster = station.cluster
        asked = [j for j in cluster.up_workers().tolist() if timeline]
        found = await asyncio.gather(*(station.links[j].past_runs() for j in asked))
        nodes = [_describe_node(station, j) for j in range(len(station.links))]
        runs = dict(zip(asked, found, strict=True))
        for j, node in enumerate(nodes if timeline else ()):
            node["timeline"] = _timeline(cluster.workers[j], runs.get(j, []))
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
            "helpers": station.config.helpers,
            "head_up": station.head_up,
            "nodes": nodes,
        }

    @router.get("/v1/targets")
    async def targets(request: Request) -> list[dict[str, Any]]:
        """The stations, in the form of Prometheus's HTTP service discovery."""

        def target(url: str) -> str:
            # Stations of one machine know themselves by loopback, where the asker may not be.
            own, host = urlsplit(url), request.url.hostname or ""
            if is_loopback(own.hostname or "") and not is_loopback(station.config.host):
                return f"[{host}]:{own.port}" if ":" in host else f"{host}:{own.port}"
            return own.netloc

        return [
            {"targets": [target(node.url)], "labels": {"station": node.name}}
            for node in station.membership.nodes
            if node.url
        ]

    @router.get("/healthz")
    async def healthz() -> dict[str, bool]:
        """The station is alive."""
        return {"alive": True}

    @router.get("/readyz")
    async def readyz() -> JSONResponse:
        """200 while any worker is up, and 503 otherwise."""
        up = len(station.cluster.up_workers())
        away = [link.name for link in station.links if link.profile and link.profile.problem]
        return JSONResponse({"ready": up > 0, "workers_up": up, "away": away}, 200 if up else 503)

    @router.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """This station's metrics, for Prometheus."""
        text = generate_latest(station.metrics.registry)
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return router


def _describe_node(station: Station, worker: int) -> dict[str, Any]:
    now, link, cluster = time.monotonic(), station.links[worker], station.cluster
    line = cluster.workers[worker]
    report, profile = line.report, link.profile
    files: list[Any] = (
        [*profile.models.values(), *(profile.loras or {}).values()] if profile else []
    )
    return {
        "name": link.name,
        "url": station.membership.nodes[worker].url,
        "up": report is not None,
        "device": profile and profile.device,
        "emulated": bool(profile and profile.emulated),
        "setup_s": report and report.cost.setup_s,
        "per_image_s": report and report.cost.per_image_s,
        "max_batch": report and report.cost.price(report.cost.shape).batch,
        "latency_s": report and line.link_cost.latency_s,
        "load": report and report.load,
        "backlog_s": float(cluster.backlog_s(now)[worker]),
        "backlog_images": sum(entry.images for entry in (line.running, *line.queued) if entry),
        "models": list(line.inventory.sizes) if profile else [],
        "loras": sorted(line.inventory.loras or ()),
        "loaded": list(report.memory.models) if report else [],
        "max_loaded": profile and profile.max_loaded,
        "load_s": report.cost.loads_s if report else {},
        "lora_load_s": report and report.cost.lora_load_s,
        "problems": {each.path: each.problem for each in files if each.problem},
        "remote": bool(profile and profile.remote),
        "away": (profile and profile.problem) or None,
    }


def _timeline(line: WorkerState, runs: list[PastRun]) -> list[dict[str, Any]]:
    spans = [(*run[:4], "helping" if run.helping else "done") for run in runs]
    if running := line.running:
        started_s = running.turn_s - time.monotonic()
        free_s = max(0.0, started_s + running.cost_s)
        spans.append((running.task, running.images, started_s, free_s, "running"))
        for entry in line.queued:
            spans.append((entry.task, entry.images, free_s, free_s + entry.cost_s, "queued"))
            free_s += entry.cost_s
    return [
        {"task": task, "images": images, "start_s": start_s, "end_s": end_s, "state": state}
        for task, images, start_s, end_s, state in spans
        if end_s > -_TIMELINE_S
    ]
