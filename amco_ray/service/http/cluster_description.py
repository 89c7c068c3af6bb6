"""The reply of /v1/cluster: the service as one station sees it."""

import asyncio
import time
from typing import Any

from amco_ray.core.queue import WorkerReport
from amco_ray.core.worker_state import WorkerState
from amco_ray.pictures.picture import format_size
from amco_ray.pictures.upscalers import UPSCALERS
from amco_ray.service.messages import PastRun
from amco_ray.service.profiles import FileInfo, LoraInfo, MemorySaving, ModelInfo, WorkerProfile
from amco_ray.service.samplers import SAMPLER_MENU, SCHEDULES
from amco_ray.service.station.model_places import ModelPlaces
from amco_ray.service.station.station import Station
from amco_ray.service.station.worker_client import WorkerClient
from amco_ray.service.station.worker_pool import WorkerPool

_TIMELINE_S = 120  # how far back a timeline goes


async def describe_cluster(station: Station, with_timeline: bool) -> dict[str, Any]:
    workers = station.workers
    past_runs = await _past_runs_by_worker(workers) if with_timeline else {}
    cluster = workers.cluster
    backlogs_s = cluster.backlog_s(time.monotonic()).tolist()
    nodes = []
    for index, client in enumerate(workers.clients):
        node = _describe_node(client, cluster.workers[index])
        node["url"] = station.membership.nodes[index].url
        node["comfy_url"] = station.membership.nodes[index].comfy_url
        node["backlog_s"] = backlogs_s[index]
        if with_timeline:
            node["timeline"] = _timeline(cluster.workers[index], past_runs.get(index, []))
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


async def _past_runs_by_worker(workers: WorkerPool) -> dict[int, list[PastRun]]:
    up = workers.cluster.up_workers().tolist()
    answers = await asyncio.gather(*(workers.clients[worker].past_runs() for worker in up))
    return dict(zip(up, answers, strict=True))


def _describe_node(client: WorkerClient, state: WorkerState) -> dict[str, Any]:
    """What is not known of a worker, because it is down or has never been up, is None or empty."""
    report = state.report
    profile = client.profile
    places = ModelPlaces.of(report) if report else ModelPlaces()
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
        "backlog_images": sum(batch.images for batch in state.batches()),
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
        "problems": _problems_by_path(profile) if profile else {},
        "remote": profile.remote if profile else False,
        "server": profile.server if profile and profile.server else None,
        "others_backlog_s": report.others_s if report else 0.0,
        "away": client.server_problem or None,
    }


def _problems_by_path(profile: WorkerProfile) -> dict[str, str]:
    files: list[ModelInfo | LoraInfo | FileInfo] = [
        *profile.models.values(),
        *(profile.loras or {}).values(),
        *profile.vaes.values(),
        *profile.embeddings.values(),
    ]
    return {file.path: file.problem for file in files if file.problem}


def _describe_reading(report: WorkerReport) -> dict[str, Any] | None:
    """What the worker is reading from its disk: a model's LoRAs, or with none the model itself."""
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
    """A worker's past, running and queued batches, with real or predicted times from now."""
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
