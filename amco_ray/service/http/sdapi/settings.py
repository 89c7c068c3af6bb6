"""AUTOMATIC1111's settings, which come in a request's body, its overrides, or /options."""

import re
from typing import Any

from amco_ray.errors import FieldError
from amco_ray.service.config import MAX_CLIP_SKIP
from amco_ray.service.http.bodies import check_text_lengths
from amco_ray.service.station.worker_pool import WorkerPool

AUTOMATIC_VAE = "Automatic"
MAX_WARNINGS = 20  # about one group of ignored settings

_CLIP_SKIP_NAMES = ("CLIP_stop_at_last_layers", "clip_skip")
_MODULES = "forge_additional_modules"
_SUPPORTED = (*_CLIP_SKIP_NAMES, "sd_vae", _MODULES)
_NOT_A_VAE = "N/A"  # what SillyTavern sends while its menu is empty
_MAX_MODULES = 16
# The features that we lack. Each is refused unless it is empty, or has one of these values.
_UNSUPPORTED: dict[str, tuple[object, ...]] = {
    "restore_faces": (),
    "tiling": (),
    "styles": (),
    "script_name": (),
    "subseed_strength": (),
    "s_churn": (),
    "s_tmin": (),
    "s_min_uncond": (),
    "infotext": (),
    "controlnet_units": (),
    "firstpass_image": (),
    "latent_mask": (),
    "extra_images": (),
    "seed_resize_from_h": (-1,),
    "seed_resize_from_w": (-1,),
    "s_noise": (1,),
    "eta": (1,),
    "initial_noise_multiplier": (1,),
    "resize_mode": (1,),
    "eta_noise_seed_delta": (),
    "refiner_checkpoint": ("Automatic", "None", "N/A"),
}
# The settings that are ignored with no warning. They matter only together with one of those
# features or with hires fix, or they ask for nothing that a reply could show.
_HARMLESS = re.compile(
    r"hr_.*|firstphase_.*|subseed|s_tmax|script_args|refiner_switch_at|do_not_save_.*|comments"
    r"|override_settings_restore_afterwards|denoising_strength|image_cfg_scale|force_task_id"
    r"|include_init_images|inpaint_full_res_padding|disable_extra_networks|url|auth"
)


def check_settings(settings: dict[str, Any]) -> list[str]:
    """Refuses what we lack, and returns warnings for what we do not know."""
    check_text_lengths(settings)
    if settings.get("enable_hr"):  # in txt2img's body it is a field, and never gets here
        raise FieldError("enable_hr: hires fix is only for the body of txt2img", "enable_hr")
    for name, value in settings.items():
        if name in _UNSUPPORTED and value and value not in _UNSUPPORTED[name]:
            raise FieldError(f"{name}: this service has no such feature; turn it off", name)
    unknown = [
        name
        for name, value in settings.items()
        if value and name not in _UNSUPPORTED and name not in _SUPPORTED
        if not _HARMLESS.fullmatch(name)
    ]
    return [f"{name[:60]} has no effect here, and was ignored." for name in unknown[:MAX_WARNINGS]]


def clip_skip_in(settings: dict[str, Any]) -> int | None:
    """The CLIP skip that these settings choose, if they choose one.

    Clients send it under both names, and may leave one of them at 1, so the larger counts.
    """
    values = []
    for name in _CLIP_SKIP_NAMES:
        value = settings.get(name)
        if not value or value == -1:  # stable-diffusion.cpp's clients send -1 for the model's own
            continue
        if value is True:
            value = 1
        if not re.fullmatch(r"-?[0-9]{1,2}(\.0)?", str(value)) or abs(float(value)) > MAX_CLIP_SKIP:
            raise FieldError(f"{name}: must be a whole number from 1 to {MAX_CLIP_SKIP}", name)
        values.append(abs(int(float(value))))
    return max(values, default=0) or None  # the text "0" chooses nothing


async def vae_in(settings: dict[str, Any], workers: WorkerPool) -> tuple[str | None, list[str]]:
    """The VAE that these settings choose, if they choose one, and any warnings.

    Forge lists a VAE among other modules, such as text encoders, so only a known name shows it.
    """
    vae = settings.get("sd_vae") or None
    modules = settings.get(_MODULES)
    if vae is not None and not isinstance(vae, str):
        raise FieldError("sd_vae: must be a name", "sd_vae")
    if vae == _NOT_A_VAE:
        vae = None
    if modules == []:  # which is how Forge's clients clear a choice
        return vae or AUTOMATIC_VAE, []
    if not modules:
        return vae, []

    is_list = isinstance(modules, list) and len(modules) <= _MAX_MODULES
    if not (is_list and all(isinstance(module, str) for module in modules)):
        raise FieldError(f"{_MODULES}: must be a list of at most {_MAX_MODULES} names", _MODULES)
    catalogue = workers.catalogue
    if not any(map(catalogue.find_vae, modules)):
        catalogue = await workers.rescan()
    chosen = next(filter(catalogue.find_vae, modules), None)
    warnings = [
        f"The module {module[-80:]!r} was ignored: only one VAE from /sdapi/v1/sd-vae can be added."
        for module in modules
        if module != chosen
    ]
    return chosen or vae or AUTOMATIC_VAE, warnings
