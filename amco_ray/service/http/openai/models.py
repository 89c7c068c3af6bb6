"""The routes that list the models and the LoRAs."""

import time
from typing import Any

from fastapi import APIRouter

from amco_ray.service.station.station import Station
from amco_ray.service.station.worker_client import WorkerClient


def model_routes(station: Station) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["models"])
    started = int(time.time())

    def describe(name: str) -> dict[str, Any]:
        info, lines = station.catalogue.models[name], station.cluster.workers
        own = [(link.name, line) for link, line in zip(station.links, lines, strict=True)]
        return {
            "id": name,
            "object": "model",
            "created": started,
            "owned_by": "amco-ray",
            "default": name == station.catalogue.default,
            "family": info.family,
            "size": "{}x{}".format(*info.size),
            "steps": info.steps,
            "guidance_scale": info.guidance_scale,
            "nodes": [node for node, line in own if line.report and name in line.inventory.sizes],
            "loaded": [node for node, line in own if line.report and name in line.memory.models],
        }

    @router.get("/models")
    async def models() -> dict[str, Any]:
        """The models and LoRAs that can be used, where they are, and where they are loaded."""
        await station.look_up()
        await station.rescan()
        catalogue = station.catalogue
        loras = [
            {"id": name, "nodes": [link.name for link in station.links if _has(link, name)]}
            for name, info in catalogue.loras.items()
            if not info.problem
        ]
        data = [describe(name) for name, info in catalogue.models.items() if not info.problem]
        return {"object": "list", "data": data, "loras": loras}

    @router.get("/models/{name:path}")
    async def model(name: str) -> dict[str, Any]:
        """The model that a request with this name would get."""
        return describe((await station.look_up(name)).model(name)[0])

    return router


def _has(link: WorkerClient, lora: str) -> bool:
    info = link.profile and (link.profile.loras or {}).get(lora)
    return bool(info and not info.problem)
