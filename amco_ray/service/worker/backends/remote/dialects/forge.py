"""Forge's dialect: AUTOMATIC1111's, but for Flux, VAEs and the loading of models.

Forge keeps one list of modules, which it loads with whatever model is selected. Selecting loads
nothing: the next call that draws does, as it does after any change to the modules.
"""

from typing import Any, NamedTuple

from amco_ray.service.messages import DrawRequest
from amco_ray.service.server_client import BadServerReply
from amco_ray.service.worker.backends.remote.dialects.automatic1111 import Automatic1111
from amco_ray.service.worker.backends.remote.dialects.base import DrawCall
from amco_ray.service.worker.backends.remote.dialects.forge_modules import (
    Modules,
    file_name,
    is_text_encoder,
    usual_modules,
    with_vae,
)
from amco_ray.service.worker.backends.remote.inventory import (
    RemoteInventory,
    name_of_title,
    titles_by_name,
)
from amco_ray.service.worker.backends.remote.sdapi_client import WORK_TIMEOUT_S, SdApiClient
from amco_ray.service.worker.library.families import family_of_name

_MODULES = "forge_additional_modules"
_SMALLEST_REQUEST = DrawRequest(
    prompt="a picture",
    negative_prompt="",
    width=64,
    height=64,
    steps=1,
    guidance_scale=1.0,
    seeds=(0,),
)


class _Selection(NamedTuple):
    """A model, and the modules that are selected with it."""

    model: str
    modules: Modules


class Forge(Automatic1111):
    """The dialect of Forge since it gained Flux. Earlier versions speak AUTOMATIC1111's."""

    program = "Forge"
    default_options = Automatic1111.default_options | {_MODULES: []}

    def __init__(self, client: SdApiClient) -> None:
        super().__init__(client)
        self._modules_of: dict[str, Modules] = {}  # by model: those last chosen for it
        self._selected: _Selection | None = None  # as we last saw it, or left it
        self._in_memory: tuple[str, str | None] | None = None  # a model, and a request's VAE

    def complete_inventory(
        self, inventory: RemoteInventory, options: dict[str, Any]
    ) -> RemoteInventory:
        modules = self._client.names("sd-modules", "filename")
        vaes = {file_name(path): path for path in modules if not is_text_encoder(path)}
        inventory = super().complete_inventory(inventory, options)
        return inventory._replace(
            modules=modules,
            vaes={name: vaes[title] for name, title in titles_by_name(vaes).items()},
        )

    def note_outage(self) -> None:
        self._in_memory = None

    def load(self, request: DrawRequest, inventory: RemoteInventory, is_selected: bool) -> bool:
        """The modules last chosen for the model are tried first, and then its family's usual."""
        self._notice_others_choices(inventory)
        if self._in_memory == (request.model, request.vae):
            return False
        # Of two T5 files, say, one that somebody has chosen is likelier to fit the card.
        chosen = [path for modules in self._modules_of.values() for path in modules]
        candidates = sorted(inventory.modules, key=lambda path: path not in chosen)
        usual = usual_modules(family_of_name(request.model), candidates)
        last_chosen = self._modules_of.get(request.model, usual)
        try:
            self._load_with(last_chosen, request, inventory)
        except BadServerReply:
            if last_chosen == usual:
                raise
            self._load_with(usual, request, inventory)
        return True

    def _notice_others_choices(self, inventory: RemoteInventory) -> None:
        """Read what is selected, since the server's user may have changed that."""
        options = self._client.options()
        model = name_of_title(str(options.get("sd_model_checkpoint")), inventory.model_titles)
        listed = options.get(_MODULES)
        modules = tuple(sorted(map(str, listed))) if isinstance(listed, list) else ()
        if self._selected == (model, modules):
            return
        # Modules that stayed as they were while the model changed are only left over.
        if not self._selected or self._selected.modules != modules:
            self._modules_of[model] = modules
        self._selected = _Selection(model, modules)
        self._in_memory = None

    def _load_with(
        self, modules: Modules, request: DrawRequest, inventory: RemoteInventory
    ) -> None:
        """Select the model with these modules, and draw a tiny picture to make Forge load them."""
        self._in_memory = None
        options = _selecting(inventory.model_titles[request.model], modules)
        self._client.call("options", options, WORK_TIMEOUT_S)
        self._selected = _Selection(request.model, modules)
        super().draw(_SMALLEST_REQUEST._replace(model=request.model, vae=request.vae), inventory)
        self._modules_of[request.model] = modules
        self._in_memory = (request.model, request.vae)

    def draw(self, request: DrawRequest, inventory: RemoteInventory) -> tuple[Any, list[str]]:
        if self._in_memory != (request.model, request.vae):
            self.load(request, inventory, is_selected=False)  # a calibration draws with no load
        return super().draw(request, inventory)

    def _selection(self, call: DrawCall) -> dict[str, Any]:
        return _selecting(call.inventory.model_titles[call.request.model], self._modules)

    @property
    def _modules(self) -> Modules:
        return self._selected.modules if self._selected else ()

    def _write(self, call: DrawCall) -> None:
        super()._write(call)
        body = call.body
        if call.family.embedded_guidance:
            body["cfg_scale"] = 1
            body["distilled_cfg_scale"] = call.request.guidance_scale
        if call.request.hires:
            # The second pass inherits no guidance, and fails unless it is told of its modules.
            body["hr_cfg"] = body["cfg_scale"]
            body["hr_additional_modules"] = ["Use same choices"]
            if call.family.embedded_guidance:
                body["hr_distilled_cfg"] = call.request.guidance_scale

    def _write_clip_skip(self, call: DrawCall, clip_skip: int) -> None:
        call.settings["CLIP_stop_at_last_layers"] = clip_skip  # which its SDXL heeds too

    def _write_vae(self, call: DrawCall, vae: str) -> None:
        call.settings[_MODULES] = list(with_vae(self._modules, vae))

    def _write_built_in_vae(self, call: DrawCall) -> None:
        """Keep any VAE module, with a warning. Only its user knows whether the model needs it."""
        if not all(map(is_text_encoder, self._modules)):
            call.shortfalls.append("used the VAE among the model's modules, not a built-in one.")


def _selecting(title: str, modules: Modules) -> dict[str, Any]:
    """The settings that select a model.

    The modules come first. If unchanged modules follow a new model, some versions skip its load.
    """
    return {_MODULES: list(modules), "sd_model_checkpoint": title}
