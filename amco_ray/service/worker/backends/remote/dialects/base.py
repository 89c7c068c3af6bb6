"""What all kinds of server have in common, and the parts that each must fill in."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from amco_ray.service.messages import DrawRequest, HiresPass
from amco_ray.service.samplers import SCHEDULES
from amco_ray.service.worker.backends.remote.inventory import RemoteInventory
from amco_ray.service.worker.backends.remote.prompt_text import text_for_server
from amco_ray.service.worker.backends.remote.sdapi_client import WORK_TIMEOUT_S, SdApiClient
from amco_ray.service.worker.backends.remote.sizes import padded_base64, size_to_ask
from amco_ray.service.worker.library.families import ModelFamily, family_of_name

EVEN_SCHEDULES = ("normal", "uniform")
"""Two names for evenly spaced timesteps, which is what a sampler follows unless told otherwise."""
_WHOLE_PICTURE = {"mask_blur": 0, "inpainting_fill": 1, "inpaint_full_res": False}


@dataclass
class DrawCall:
    """One call to txt2img or img2img, as a dialect writes it.

    Its request's seeds count up, and its images all have the same source or none.
    """

    request: DrawRequest
    inventory: RemoteInventory
    body: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    """The server's settings that are overridden for this one call."""
    shortfalls: list[str] = field(default_factory=list)
    """What the server does otherwise than asked. Each is a sentence without its subject."""

    @property
    def family(self) -> ModelFamily:
        """The model's family, as guessed from its name."""
        return family_of_name(self.request.model)

    @property
    def sampler(self) -> str:
        """The sampler to ask for, or "" if the request names none.

        ComfyUI's "GPU" samplers differ from the plain ones only in where their noise is made, and
        a server decides that for itself.
        """
        return (self.request.sampler or "").removesuffix(" GPU")

    def lacks(self, feature: str) -> None:
        self.shortfalls.append(f"has no {feature}, and used its default.")

    def lacks_schedule(self, for_sampler: str | None = None) -> None:
        assert self.request.scheduler
        schedule = f"{SCHEDULES[self.request.scheduler]} schedule"
        self.lacks(f"{schedule} for {for_sampler}" if for_sampler else schedule)


class Dialect(ABC):
    """How one kind of server lists its files, loads a model and takes a request.

    One object serves a server for as long as it stays of that kind. Rescans call only
    `complete_inventory`, from a thread of their own.
    """

    program: str
    """The server's program, as status and the doctor name it."""

    def __init__(self, client: SdApiClient) -> None:
        self._client = client

    @abstractmethod
    def complete_inventory(
        self, inventory: RemoteInventory, options: dict[str, Any]
    ) -> RemoteInventory:
        """Add the server's other lists to an inventory that has its models and samplers."""

    def load(self, request: DrawRequest, inventory: RemoteInventory, is_selected: bool) -> bool:
        """Get the request's model into the server's memory. Returns False if it was there."""
        if is_selected:
            return False
        options = {"sd_model_checkpoint": inventory.model_titles[request.model]}
        self._client.call("options", options, WORK_TIMEOUT_S)
        return True

    def note_outage(self) -> None:  # noqa: B027
        """The server did not answer, so it may have restarted."""

    @abstractmethod
    def has_hires_fix(self, request: DrawRequest, inventory: RemoteInventory) -> bool:
        """Whether the server can draw both passes of this request in one call."""

    def draw(self, request: DrawRequest, inventory: RemoteInventory) -> tuple[Any, list[str]]:
        """The server's reply, and its shortfalls. Raises ServerUnavailable or BadServerReply."""
        call = DrawCall(request, inventory, _common_fields(request, inventory))
        if request.vae and request.vae not in inventory.vaes:
            call.lacks(f"VAE {request.vae}")
        self._write(call)
        return self._send(call), call.shortfalls

    @abstractmethod
    def _write(self, call: DrawCall) -> None:
        """Add all that is not common to every kind of server."""

    def _send(self, call: DrawCall) -> Any:
        route = "img2img" if call.request.sources else "txt2img"
        return self._client.call(route, call.body, WORK_TIMEOUT_S)


def hires_fields(hires: HiresPass) -> dict[str, Any]:
    """The fields for hires fix, apart from its steps, for which servers have different names."""
    width, height = size_to_ask((hires.width, hires.height))
    return {
        "enable_hr": True,
        "hr_resize_x": width,
        "hr_resize_y": height,
        "hr_upscaler": hires.upscaler,
        "denoising_strength": hires.strength,
    }


def _common_fields(request: DrawRequest, inventory: RemoteInventory) -> dict[str, Any]:
    size = size_to_ask((request.width, request.height))
    fields: dict[str, Any] = {
        "prompt": text_for_server(request.prompt, request, inventory) or " ",
        "negative_prompt": text_for_server(request.negative_prompt, request, inventory),
        "width": size[0],
        "height": size[1],
        "steps": request.steps,
        "cfg_scale": max(request.guidance_scale, 1),
        "seed": request.seeds[0],
        "batch_size": len(request.seeds),
    }
    if request.sources:
        source = request.sources[0]
        fields["init_images"] = [padded_base64(source.image, size)]
        fields["denoising_strength"] = request.strength
        fields |= _WHOLE_PICTURE
        if source.mask:
            fields["mask"] = padded_base64(source.mask, size)
    return fields
