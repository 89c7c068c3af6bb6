"""What clients fill their menus from, before they draw."""

from collections.abc import Awaitable, Callable
from typing import Any

from fastapi import APIRouter

from amco_ray.pictures.upscalers import UPSCALERS
from amco_ray.service.samplers import KARRAS_NAMES, SAMPLERS, SCHEDULES
from amco_ray.service.station.station import Station

_LATENT_UPSCALERS = [name for name in UPSCALERS if name.startswith("Latent")]
_DEFAULT_RHO = {"karras": 7.0, "polyexponential": 1.0}
_SCHEDULES_FROM_MODEL = ("normal", "uniform", "sgm_uniform", "simple", "ddim_uniform", "beta")
# Only workers open the files, so their vectors are not counted here.
_EMBEDDING = {
    "step": None,
    "sd_checkpoint": None,
    "sd_checkpoint_name": None,
    "shape": 0,
    "vectors": 0,
}


def _sampler_menu() -> list[dict[str, Any]]:
    """The list of samplers.

    AUTOMATIC1111's aliases are like ComfyUI's names, but begin with `k_`.
    """
    menu = []
    for name, sampler in SAMPLERS.items():
        aliases = [f"k_{sampler.aliases[0].replace('_ancestral', '_a')}", *sampler.aliases]
        options = {"scheduler": sampler.usual_schedule} if sampler.usual_schedule else {}
        menu.append({"name": name, "aliases": aliases, "options": options})
    for sampler_name, name in KARRAS_NAMES.items():
        alias = f"k_{SAMPLERS[sampler_name].aliases[0]}_ka"
        menu.append({"name": name, "aliases": [alias], "options": {"scheduler": "karras"}})
    return menu


_FIXED_MENUS: dict[str, Any] = {
    "samplers": _sampler_menu(),
    "schedulers": [
        {
            "name": name,
            "label": label,
            "aliases": None,
            "default_rho": _DEFAULT_RHO.get(name, -1.0),
            "need_inner_model": name in _SCHEDULES_FROM_MODEL,
        }
        for name, label in SCHEDULES.items()
    ],
    "upscalers": [
        {"name": name, "model_name": None, "model_path": None, "model_url": None, "scale": 1}
        for name in ("None", *UPSCALERS)
        if name not in _LATENT_UPSCALERS
    ],
    "latent-upscale-modes": [{"name": name} for name in _LATENT_UPSCALERS],
    "prompt-styles": [],
    "scripts": {"txt2img": [], "img2img": []},
}


def sdapi_list_routes(station: Station) -> APIRouter:
    router = APIRouter(prefix="/sdapi/v1", tags=["AUTOMATIC1111"])
    workers = station.workers

    @router.get("/sd-models")
    async def models() -> list[dict[str, Any]]:
        """The models."""
        unknown = {"hash": None, "sha256": None, "config": None}
        return [
            {"title": name, "model_name": name, "filename": info.path, **unknown}
            for name, info in (await workers.rescan()).usable_models.items()
        ]

    @router.get("/loras")
    async def loras() -> list[dict[str, Any]]:
        """The LoRAs, for <lora:name:scale> in a prompt."""
        catalogue = await workers.rescan()
        aliases = catalogue.lora_aliases
        return [
            {"name": name, "alias": aliases.get(name, name), "path": info.path, "metadata": {}}
            for name, info in catalogue.usable_loras.items()
        ]

    @router.get("/sd-vae")
    async def vaes() -> list[dict[str, Any]]:
        """The VAEs, for the setting sd_vae."""
        return [
            {"model_name": name, "filename": info.path}
            for name, info in (await workers.rescan()).usable_vaes.items()
        ]

    @router.get("/embeddings")
    async def embeddings() -> dict[str, Any]:
        """The embeddings that a prompt can name, and those that cannot be used."""
        files = (await workers.rescan()).embeddings
        return {
            "loaded": {name: _EMBEDDING for name, info in files.items() if not info.problem},
            "skipped": {name: _EMBEDDING for name, info in files.items() if info.problem},
        }

    @router.post("/refresh-checkpoints")
    @router.post("/refresh-loras")
    @router.post("/refresh-vae")
    @router.post("/refresh-embeddings")
    async def refresh() -> None:
        """Look at the disks again."""
        await workers.rescan()

    def endpoint_for(value: Any) -> Callable[[], Awaitable[Any]]:
        async def menu() -> Any:
            return value

        return menu

    for name, value in _FIXED_MENUS.items():
        router.add_api_route(
            f"/{name}", endpoint_for(value), name=name, description="A fixed list."
        )
    return router
