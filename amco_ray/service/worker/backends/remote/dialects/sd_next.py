"""SD.Next's dialect. It draws with diffusers, whose names and limits show through."""

from amco_ray.service.messages import DrawRequest, lora_tags
from amco_ray.service.worker.backends.remote.dialects.base import DrawCall
from amco_ray.service.worker.backends.remote.dialects.web_ui import WebUiDialect
from amco_ray.service.worker.backends.remote.inventory import RemoteInventory

_SAMPLER_NAMES = {"LMS": "LMSD", "DPM2": "KDPM2", "DPM2 a": "KDPM2 a", "UniPC BH2": "UniPC"}
"""Its names, where they differ from ours. Its UniPC is the BH2 variant, unless set otherwise."""
_FLOW_SAMPLER_NAMES = {
    "Euler": "Euler FlowMatch",
    "Heun": "Heun FlowMatch",
    "LCM": "LCM FlowMatch",
    "UniPC": "UniPC FlowMatch",
    "UniPC BH2": "UniPC FlowMatch",
    "DPM2": "DPM2 FlowMatch",
    "DPM2 a": "DPM2a FlowMatch",
    "DPM++ 2S a": "DPM2++ 2S FlowMatch",
    "DPM++ 2M": "DPM2++ 2M FlowMatch",
    "DPM++ SDE": "DPM2++ SDE FlowMatch",
    "DPM++ 2M SDE": "DPM2++ 2M SDE FlowMatch",
    "DPM++ 3M SDE": "DPM2++ 3M SDE FlowMatch",
}
"""Its samplers for SD3 and Flux, which cannot use the others."""
_SIGMAS = {
    "normal": "default",
    "uniform": "default",
    "karras": "karras",
    "exponential": "exponential",
    "beta": "betas",
}
_SAMPLERS_WITHOUT_SCHEDULES = (
    None,
    "Euler a",
    "DDIM",
    "DDPM",
    "IPNDM",
    "LCM",
    "Heun FlowMatch",
    "LCM FlowMatch",
)
"""The samplers that ignore `schedulers_sigma`. None is the model's own."""


class SdNext(WebUiDialect):
    """The dialect of SD.Next."""

    program = "SD.Next"
    default_options = {"samples_format": "jpg"}  # noqa: RUF012

    def has_hires_fix(self, request: DrawRequest, inventory: RemoteInventory) -> bool:
        """SD.Next's is never used, since its fields and names change from version to version."""
        return False

    def _write(self, call: DrawCall) -> None:
        request = call.request
        self._write_loras(call)
        if call.sampler:
            _write_sampler(call, call.sampler)
        if request.scheduler:
            _write_schedule(call, request.scheduler)
        if request.clip_skip:
            call.body["clip_skip"] = request.clip_skip
        if request.vae and request.vae in call.inventory.vaes:
            call.settings["sd_vae"] = call.inventory.vaes[request.vae]
        if request.wants_built_in_vae:
            call.settings["sd_vae"] = "None"
        if request.sources:  # it runs all the steps that it is given, whatever the strength
            call.body["steps"] = max(int(request.steps * request.strength), 1)

    def _write_loras(self, call: DrawCall) -> None:
        for lora in self._loras(call):
            if lora.scale_for_text == lora.scale:
                call.body["prompt"] += lora_tags([lora])
                continue
            # It ignores a second weight that has no name, and by default the text encoders.
            weights = f"te={lora.scale_for_text:.12g}:unet={lora.scale:.12g}"
            call.body["prompt"] += f" <lora:{lora.name}:{weights}>"
            if lora.scale_for_text:
                call.body["lora_apply_te"] = True


def _write_sampler(call: DrawCall, sampler: str) -> None:
    if call.family.denoiser == "unet":
        name: str | None = _SAMPLER_NAMES.get(sampler, sampler)
    else:
        name = _FLOW_SAMPLER_NAMES.get(sampler)
    if name in call.inventory.samplers:
        call.body["sampler_name"] = name
    else:
        call.lacks(sampler)


def _write_schedule(call: DrawCall, schedule: str) -> None:
    sampler = call.body.get("sampler_name")
    if schedule not in _SIGMAS:
        call.lacks_schedule()
    elif sampler in _SAMPLERS_WITHOUT_SCHEDULES and _SIGMAS[schedule] != "default":
        call.lacks_schedule(for_sampler=sampler or "the model's own sampler")
    else:
        call.settings["schedulers_sigma"] = _SIGMAS[schedule]
