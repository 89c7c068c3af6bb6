"""The routes that list the models and the LoRAs."""

import time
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

    @router.get("/models")
    async def models() -> dict[str, Any]:
        """The models and LoRAs that can be used, where they are, and where they are loaded."""
        catalogue = await workers.rescan()
        loras = [
            {"id": name, "nodes": [c.name for c in workers.clients if _has_lora(c, name)]}
            for name in catalogue.usable_loras
        ]
        data = [describe(name) for name in catalogue.usable_models]
        return {"object": "list", "data": data, "loras": loras}

    @router.get("/models/{name:path}")
    async def model(name: str) -> dict[str, Any]:
        """The model that a request with this name would get."""
        listed_name, _ = (await workers.look_up(name)).model(name)
        return describe(listed_name)

    return router


def _has_lora(worker: WorkerClient, lora: str) -> bool:
    loras = (worker.profile.loras if worker.profile else None) or {}
    return lora in loras and not loras[lora].problem
