"""The routes by which a caller reads and changes its lasting choices."""

from typing import Any

from fastapi import APIRouter, Request

from amco_ray.service.http.sdapi.choices import CallerChoices, sdapi_caller
from amco_ray.service.http.sdapi.settings import AUTOMATIC_VAE, check_settings, clip_skip_in, vae_in
from amco_ray.service.station.image_spec import BUILT_IN_VAE, vae_choice
from amco_ray.service.station.station import Station


def sdapi_option_routes(station: Station, choices: CallerChoices) -> APIRouter:
    router = APIRouter(prefix="/sdapi/v1", tags=["AUTOMATIC1111"])
    workers = station.workers

    @router.get("/options")
    async def get_options(request: Request) -> dict[str, Any]:
        """The caller's checkpoint, VAE and CLIP skip."""
        chosen = choices.of(sdapi_caller(request))
        return {
            "sd_model_checkpoint": chosen.model or (await workers.look_up()).default,
            "sd_vae": chosen.vae or AUTOMATIC_VAE,
            "CLIP_stop_at_last_layers": chosen.clip_skip or 1,
            "samples_format": "png",
        }

    @router.post("/options")
    async def set_options(options: dict[str, Any], request: Request) -> None:
        """Choose a checkpoint, VAE or CLIP skip for this caller's requests to this station."""
        check_settings(options)
        caller = sdapi_caller(request)
        changes: dict[str, Any] = {}
        if name := options.get("sd_model_checkpoint"):
            catalogue = await workers.look_up(str(name))
            changes["model"], _ = catalogue.resolve_model(str(name))
        # Clients post back all that they got, so `Automatic` and 1 leave each model its defaults.
        if clip_skip := clip_skip_in(options):
            changes["clip_skip"] = None if clip_skip == 1 else clip_skip
        vae, _ = await vae_in(options, workers)
        if vae and vae != choices.of(caller).vae:
            vae = vae_choice(vae)
            if vae and vae != BUILT_IN_VAE:
                catalogue = await workers.look_up(vae=vae)
                vae = catalogue.resolve_vae(vae)
            changes["vae"] = vae
        await choices.choose(caller, choices.of(caller)._replace(**changes))

    return router
