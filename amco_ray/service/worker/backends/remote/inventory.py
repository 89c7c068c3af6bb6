"""What a server has, under the names that a folder of the same files would give."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import ModelInfo
from amco_ray.service.worker.backends.protocol import ServerUnavailable
from amco_ray.service.worker.backends.remote.sdapi_client import BadServerReply, SdApiClient
from amco_ray.service.worker.library import families
from amco_ray.service.worker.sendable import sendable_text

_CPP_HASH = "8888888888"  # which stable-diffusion.cpp gives every model
_CPP_SAMPLERS = ("Euler", "Euler a", "DPM++ 2M", "DDIM", "LCM")
_SUFFIX_AND_HASH = re.compile(r"(\.(safetensors|ckpt|pt|gguf|sft))?( \[\w+\])?$", re.IGNORECASE)


class RemoteInventory(NamedTuple):
    """The models, LoRAs and samplers that a remote server lists."""

    model_titles: Mapping[str, str] = {}
    """What the server calls each model, by this service's name for it."""
    loras: Mapping[str, str] = {}
    """What the server wants in a request for each LoRA, by this service's name for it."""
    samplers: tuple[str, ...] = ()
    loaded_model: str = ""
    is_cpp: bool = False
    """The server is stable-diffusion.cpp."""


def fetch_inventory(client: SdApiClient) -> RemoteInventory:
    """Raises ServerUnavailable if the server cannot list its models, or has none."""
    try:
        models = client.call("sd-models")
        model_titles = _titles_by_name(str(model["title"]) for model in models)
        is_cpp = any(model.get("hash") == _CPP_HASH for model in models)
        loaded_title = str(client.call("options").get("sd_model_checkpoint"))
    except (BadServerReply, TypeError, LookupError, AttributeError) as error:
        cause = error if isinstance(error, BadServerReply) else "its lists are in another form"
        raise ServerUnavailable(
            f"it has no /sdapi/v1, which AUTOMATIC1111 needs --api for ({cause})"
        ) from None
    if not model_titles:
        raise ServerUnavailable("it lists no models")
    return RemoteInventory(
        model_titles=model_titles,
        loras=_fetch_loras(client, is_cpp),
        samplers=_fetch_samplers(client, is_cpp),
        loaded_model=_name_of_title(loaded_title, model_titles),
        is_cpp=is_cpp,
    )


def remote_model_info(name: str, config: ServiceConfig) -> ModelInfo:
    """A server tells nothing of a model but its name, so settings override what that suggests."""
    family = families.family_of_name(name)
    info = ModelInfo(
        path=name,
        family="remote",
        size=(family.side, family.side),
        steps=family.steps,
        guidance_scale=family.guidance_scale,
    )
    overrides: dict[str, Any]
    if families.DISTILLED_NAME.search(name):
        overrides = {"steps": families.DISTILLED_STEPS, "guidance_scale": 0.0}
    else:
        service_wide = config.model_fields_set & {"steps", "guidance_scale"}
        overrides = config.model_dump(include=service_wide, exclude_none=True)
    if settings := config.model_settings.get(name):
        overrides |= settings.model_dump(exclude={"config_dir"}, exclude_none=True)
    return info._replace(**overrides)


def _titles_by_name(titles: Iterable[str]) -> dict[str, str]:
    """A model is named by its file's stem, or by its path if that name is taken."""
    by_name: dict[str, str] = {}
    for title in titles:
        path = sendable_text(_without_suffix(title)).replace("\\", "/")
        stem = path.rpartition("/")[2]
        name = path if stem in by_name else stem
        by_name[name] = title
    return by_name


def _name_of_title(wanted: str, model_titles: Mapping[str, str]) -> str:
    """If no model has that title, the first by name stands in."""
    for name, title in model_titles.items():
        if _without_suffix(title) == _without_suffix(wanted):
            return name
    return min(model_titles)


def _without_suffix(title: str) -> str:
    return _SUFFIX_AND_HASH.sub("", title, count=1)


def _fetch_loras(client: SdApiClient, is_cpp: bool) -> dict[str, str]:
    field = "path" if is_cpp else "name"
    return {
        sendable_text(str(lora["name"])): str(lora.get(field))
        for lora in _fetch_list(client, "loras")
    }


def _fetch_samplers(client: SdApiClient, is_cpp: bool) -> tuple[str, ...]:
    if is_cpp:
        return _CPP_SAMPLERS
    return tuple(str(sampler["name"]) for sampler in _fetch_list(client, "samplers"))


def _fetch_list(client: SdApiClient, path: str) -> list[dict[str, Any]]:
    """The list's entries that have a name."""
    try:
        return [entry for entry in client.call(path) if isinstance(entry, dict) and "name" in entry]
    except (BadServerReply, TypeError):  # not every server has every list
        return []
