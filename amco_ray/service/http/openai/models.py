"""The routes that list the models, and the other files that requests can name."""

import time
from collections.abc import Iterable
from typing import Any

from fastapi import APIRouter

from amco_ray.pictures.picture import format_size
from amco_ray.service.station.station import Station
from amco_ray.service.station.worker_client import WorkerClient


def model_routes(station: Station) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["models"])
    started = int(time.time())
    workers = station.workers

    def describe(name: str) -> dict[str, Any]:
        info = workers.catalogue.models[name]
        states = zip(workers.clients, workers.cluster.workers, strict=True)
        up = {client.name: state for client, state in states if state.report}
        return {
            "id": name,
            "object": "model",
            "created": started,
            "owned_by": "amco-ray",
            "default": name == workers.catalogue.default,
            "family": info.family,
            "size": format_size(info.size),
            "steps": info.steps,
            "guidance_scale": info.guidance_scale,
            "nodes": [node for node, state in up.items() if name in state.inventory.sizes],
            "loaded": [node for node, state in up.items() if name in state.memory.models],
        }

    def with_nodes(kind: str, names: Iterable[str]) -> list[dict[str, Any]]:
        def nodes_with(name: str) -> list[str]:
            return [client.name for client in workers.clients if _has_file(client, kind, name)]

        return [{"id": name, "nodes": nodes_with(name)} for name in names]

    @router.get("/models")
    async def models() -> dict[str, Any]:
        """The models and other files that can be used, where they are, and what is loaded."""
        catalogue = await workers.rescan()
        return {
            "object": "list",
            "data": [describe(name) for name in catalogue.usable_models],
            "loras": with_nodes("loras", catalogue.usable_loras),
            "vaes": with_nodes("vaes", catalogue.usable_vaes),
            "embeddings": with_nodes("embeddings", catalogue.usable_embeddings),
        }

    @router.get("/models/{name:path}")
    async def model(name: str) -> dict[str, Any]:
        """The model that a request with this name would get."""
        catalogue = await workers.look_up(name)
        listed_name, _ = catalogue.resolve_model(name)
        return describe(listed_name)

    return router


def _has_file(worker: WorkerClient, kind: str, name: str) -> bool:
    """Whether the worker has a usable file of this name. `kind` names a field of its profile."""
    files = getattr(worker.profile, kind, None) or {}
    return name in files and not files[name].problem
