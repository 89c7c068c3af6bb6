"""The routes that say how the service is doing."""

import asyncio
import time
from typing import Any
from urllib.parse import urlsplit

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from amco_ray.core.queue import WorkerReport
from amco_ray.core.worker_state import WorkerState
from amco_ray.pictures.picture import format_size
from amco_ray.pictures.upscalers import UPSCALERS
from amco_ray.runtime.access import is_loopback
from amco_ray.service.http.listener import host_and_port
from amco_ray.service.messages import PastRun
from amco_ray.service.profiles import FileInfo, LoraInfo, MemorySaving, ModelInfo, WorkerProfile
from amco_ray.service.samplers import SAMPLER_MENU, SCHEDULES
from amco_ray.service.station.model_places import ModelPlaces
from amco_ray.service.station.station import Station
from amco_ray.service.station.worker_client import WorkerClient

_TIMELINE_S = 120


def status_routes(station: Station) -> APIRouter:
    router = APIRouter(tags=["status"])
    workers = station.workers

    @router.get("/v1/cluster")
    async def cluster(timeline: bool = False) -> dict[str, Any]:
        """Nodes, measured speeds, backlogs and the policy. Times count from now."""
        asked = workers.cluster.up_workers().tolist() if timeline else []
        answers = await asyncio.gather(*(workers.clients[worker].past_runs() for worker in asked))
        past_runs = dict(zip(asked, answers, strict=True))
        state = workers.cluster
        backlogs_s = state.backlog_s(time.monotonic()).tolist()
        nodes = []
        for index, client in enumerate(workers.clients):
            node = _describe_node(client, state.workers[index])
            node["url"] = station.membership.nodes[index].url
            node["comfy_url"] = station.membership.nodes[index].comfy_url
            node["backlog_s"] = backlogs_s[index]
            if timeline:
                node["timeline"] = _timeline(state.workers[index], past_runs.get(index, []))
            nodes.append(node)
        catalogue = workers.catalogue
        default = catalogue.default if workers.any_up else None
        model = catalogue.models[default] if default else None
        return {
            "station": station.name,
            "policy": station.planner.name,
            "split": station.planner.splitter,
            "model": default,
            "size": format_size(model.size) if model else None,
            "steps": model.steps if model else station.config.steps,
            "models": list(catalogue.usable_models),
            "loras": list(catalogue.usable_loras),
            "vaes": list(catalogue.usable_vaes),
            "embeddings": list(catalogue.usable_embeddings),
            "samplers": list(SAMPLER_MENU),
            "schedulers": list(SCHEDULES),
            "upscalers": list(UPSCALERS),
            "limits": station.config.limits.model_dump(),
            "helpers": station.config.helpers,
            "head_up": station.head_up,
            "nodes": nodes,
        }

    @router.get("/v1/targets")
    async def targets(request: Request) -> list[dict[str, Any]]:
        """The stations, in the form of Prometheus's HTTP service discovery."""

        def target(name: str, url: str) -> dict[str, Any]:
            parts = urlsplit(url)
            address, labels = parts.netloc, {"station": name}
            # Stations of one machine know themselves by loopback, where the asker may not be.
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
        away = [c.name for c in workers.clients if c.profile and c.profile.problem]
        return JSONResponse({"ready": up > 0, "workers_up": up, "away": away}, 200 if up else 503)

    @router.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """This station's metrics, for Prometheus."""
        text = generate_latest(station.metrics.registry)
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return router


def _describe_node(client: WorkerClient, state: WorkerState) -> dict[str, Any]:
    """What is not known of a worker, because it is down or has never been up, is None or empty."""
    report, profile = state.report, client.profile
    places = ModelPlaces.of(report) if report else ModelPlaces()
    files: list[ModelInfo | LoraInfo | FileInfo] = []
    if profile:
        files = [*profile.models.values(), *(profile.loras or {}).values()]
        files += [*profile.vaes.values(), *profile.embeddings.values()]
    return {
        "name": client.name,
        "up": report is not None,
        "device": profile.device if profile else None,
        "emulated": profile.emulated if profile else False,
        "setup_s": report.cost.setup_s if report else None,
        "per_image_s": report.cost.per_image_s if report else None,
        "max_batch": report.cost.price(report.cost.shape).max_batch if report else None,
        "latency_s": state.link_cost.latency_s if report else None,
        "load": report.utilisation if report else None,
        "backlog_images": sum(batch.images for batch in (state.running, *state.queued) if batch),
        "models": list(state.inventory.sizes) if profile else [],
        "loras": sorted(state.inventory.loras or ()),
        "loaded": list(places.loaded),
        "cached": list(places.cached),
        "reading": _describe_reading(report) if report else None,
        "max_loaded": profile.max_loaded if profile else None,
        "max_cached": profile.max_cached if profile else None,
        "load_s": report.cost.loads_s if report else {},
        "cached_load_s": report.cost.cached_loads_s if report else {},
        "lora_load_s": report.cost.lora_load_s if report else None,
        "memory_savings": _describe_savings(profile) if profile else {},
        "problems": {file.path: file.problem for file in files if file.problem},
        "remote": profile.remote if profile else False,
        "server": profile.server or None if profile else None,
        "others_backlog_s": report.others_s if report else 0.0,
        "away": profile.problem if profile and profile.problem else None,
    }


def _describe_reading(report: WorkerReport) -> dict[str, Any] | None:
    """With no LoRAs, it is the model itself that is being read."""
    reading = report.reading
    if reading and (reading.loras or ModelPlaces.of(report).being_read):
        return {"model": reading.model, "loras": list(reading.loras)}
    return None


def _describe_savings(profile: WorkerProfile) -> dict[str, list[dict[str, Any]]]:
    def describe(saving: MemorySaving) -> dict[str, Any]:
        return {
            "size": format_size(saving.size),
            "tiled_decode": saving.tiled_decode,
            "offload": saving.offload,
        }

    return {
        name: [describe(saving) for saving in info.memory_savings]
        for name, info in profile.models.items()
        if info.memory_savings
    }


def _timeline(worker: WorkerState, past_runs: list[PastRun]) -> list[dict[str, Any]]:
    """Its batches: those that are past, the one that runs, and when those that wait should."""
    spans = [
        (run.task, run.images, run.started_s, run.ended_s, "helping" if run.helping else "done")
        for run in past_runs
    ]
    if running := worker.running:
        started_s = running.started_at - time.monotonic()
        free_s = max(0.0, started_s + running.cost_s)
        spans.append((running.task_id, running.images, started_s, free_s, "running"))
        for batch in worker.queued:
            spans.append((batch.task_id, batch.images, free_s, free_s + batch.cost_s, "queued"))
            free_s += batch.cost_s
    return [
        {"task": task, "images": images, "start_s": start_s, "end_s": end_s, "state": state}
        for task, images, start_s, end_s, state in spans
        if end_s > -_TIMELINE_S
    ]
