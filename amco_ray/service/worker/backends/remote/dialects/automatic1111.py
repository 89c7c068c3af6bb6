"""AUTOMATIC1111's dialect. Up to version 1.8, a schedule is part of a sampler's name."""

from typing import Any

from amco_ray.service.messages import DrawRequest, lora_tags
from amco_ray.service.samplers import SCHEDULES
from amco_ray.service.worker.backends.remote.dialects.base import (
    EVEN_SCHEDULES,
    DrawCall,
    hires_fields,
)
from amco_ray.service.worker.backends.remote.dialects.web_ui import WebUiDialect
from amco_ray.service.worker.backends.remote.inventory import RemoteInventory

_SCHEDULE_NAMES = {
    "ddim_uniform": ("ddim",),
    "normal": ("normal", "uniform"),
    "uniform": ("uniform", "normal"),
}
"""The names that will do for a schedule, where ours is not the only one."""
_SAMPLERS_WITHOUT_SCHEDULES = ("DDIM", "UniPC")  # they choose their timesteps themselves
_OLD_SCHEDULE_SETTING = "k_sched_type"
_OLD_SCHEDULES = ("karras", "exponential", "polyexponential")
_COMMENTS_SETTING = "enable_prompt_comments"
_SDXL_CLIP_SKIP = 2


class Automatic1111(WebUiDialect):
    """The dialect of AUTOMATIC1111, old and new, and of any server that is of no other kind."""

    program = "AUTOMATIC1111, or of no known kind"
    default_options = {  # noqa: RUF012
        "samples_format": "png",
        "CLIP_stop_at_last_layers": 1,
        "sd_vae": "Automatic",
        "uni_pc_variant": "bh1",
    }

    def complete_inventory(
        self, inventory: RemoteInventory, options: dict[str, Any]
    ) -> RemoteInventory:
        inventory = super().complete_inventory(inventory, options)
        return inventory._replace(schedules=self._client.names("schedulers"))

    def has_hires_fix(self, request: DrawRequest, inventory: RemoteInventory) -> bool:
        return True

    def _write(self, call: DrawCall) -> None:
        request = call.request
        _keep_hash_signs(call)
        call.body["prompt"] += lora_tags(self._loras(call))
        if call.sampler:
            _write_sampler(call, call.sampler)
        if request.scheduler:
            _write_schedule(call, request.scheduler)
        if request.clip_skip:
            self._write_clip_skip(call, request.clip_skip)
        if request.vae and request.vae in call.inventory.vaes:
            self._write_vae(call, call.inventory.vaes[request.vae])
        if request.wants_built_in_vae:
            self._write_built_in_vae(call)
        if request.hires:
            call.body |= hires_fields(request.hires)
            call.body["hr_second_pass_steps"] = request.hires.steps

    def _write_clip_skip(self, call: DrawCall, clip_skip: int) -> None:
        call.settings["CLIP_stop_at_last_layers"] = clip_skip
        if call.family.name == "sdxl" and clip_skip > _SDXL_CLIP_SKIP:
            call.lacks("CLIP skip for SDXL")

    def _write_vae(self, call: DrawCall, vae: str) -> None:
        call.settings["sd_vae"] = vae

    def _write_built_in_vae(self, call: DrawCall) -> None:
        call.settings["sd_vae"] = "None"


def _keep_hash_signs(call: DrawCall) -> None:
    """Keep a `#` in a prompt from starting a comment, as it does by default since version 1.8.

    The setting is sent only to a server that lists it, since an unknown setting is an error.
    """
    if "#" not in call.body["prompt"] + call.body["negative_prompt"]:
        return
    if _COMMENTS_SETTING in call.inventory.option_names:
        call.settings[_COMMENTS_SETTING] = False
    else:
        call.body["prompt"] += "\n"  # so that no comment takes the LoRAs' tags with it
        call.shortfalls.append("may have read # and the rest of its line as a comment.")


def _write_sampler(call: DrawCall, sampler: str) -> None:
    if sampler in call.inventory.samplers:
        call.body["sampler_name"] = sampler
    elif sampler == "UniPC BH2" and "UniPC" in call.inventory.samplers:
        call.body["sampler_name"] = "UniPC"
        call.settings["uni_pc_variant"] = "bh2"
    else:
        call.lacks(sampler)


def _write_schedule(call: DrawCall, schedule: str) -> None:
    sampler = call.body.get("sampler_name")
    if sampler in _SAMPLERS_WITHOUT_SCHEDULES:
        if schedule != "ddim_uniform":  # which is what their own timesteps are
            call.lacks_schedule(for_sampler=sampler)
    elif call.inventory.schedules:
        names = _SCHEDULE_NAMES.get(schedule, (schedule,))
        if listed := [name for name in names if name in call.inventory.schedules]:
            call.body["scheduler"] = listed[0]
        else:
            call.lacks_schedule()
    else:
        _write_old_schedule(call, sampler, schedule)


def _write_old_schedule(call: DrawCall, sampler: str | None, schedule: str) -> None:
    """Ask for a schedule on a server that has no field for one.

    It has names for a few pairs of a sampler and a schedule, and may have a setting for the others.
    """
    pair = f"{sampler} {SCHEDULES[schedule]}"
    if pair in call.inventory.samplers:
        call.body["sampler_name"] = pair
    elif schedule in _OLD_SCHEDULES and _OLD_SCHEDULE_SETTING in call.inventory.option_names:
        call.settings[_OLD_SCHEDULE_SETTING] = schedule
    elif schedule not in EVEN_SCHEDULES:
        call.lacks_schedule(for_sampler=sampler)
