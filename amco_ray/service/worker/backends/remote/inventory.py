"""What a server has, under the names that a folder of the same files would give."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import ModelInfo
from amco_ray.service.worker.backends.protocol import ServerUnavailable
from amco_ray.service.worker.backends.remote.server import Rejected, Server
from amco_ray.service.worker.library import families

GRID = 64  # stable-diffusion.cpp rounds sizes up to it
_CPP_HASH = "8888888888"  # which stable-diffusion.cpp gives every model
_CPP_SAMPLERS = ("Euler", "Euler a", "DPM++ 2M", "DDIM", "LCM")
_ENDINGS = re.compile(r"(\.(safetensors|ckpt|pt|gguf|sft))?( \[\w+\])?$", re.IGNORECASE)


class RemoteInventory(NamedTuple):
    titles: Mapping[str, str] = {}
    """What the server calls each model."""
    loras: Mapping[str, str] = {}
    """What it wants in a request for each."""
    samplers: tuple[str, ...] = ()
    current: str = ""
    is_cpp: bool = False


def fetch_inventory(server: Server) -> RemoteInventory:
    """Raises Away."""

    def listed(path: str) -> list[dict[str, Any]]:
        with contextlib.suppress(Rejected, TypeError):  # not every server has every list
            return [each for each in server.call(path) if isinstance(each, dict) and "name" in each]
        return []

    try:
        models = server.call("sd-models")
        titles: dict[str, str] = {}
        for title in (str(each["title"]) for each in models):
            whole = _ENDINGS.sub("", title, 1).replace("\\", "/")
            titles[stem if (stem := whole.rpartition("/")[2]) not in titles else whole] = title
        is_cpp = any(each.get("hash") == _CPP_HASH for each in models)
        chosen = _ENDINGS.sub("", str(server.call("options").get("sd_model_checkpoint")), 1)
    except (Rejected, TypeError, LookupError, AttributeError) as error:
        cause = error if isinstance(error, Rejected) else "its lists are in another form"
        raise ServerUnavailable(
            f"it has no /sdapi/v1, which AUTOMATIC1111 needs --api for ({cause})"
        ) from None
    if not titles:
        raise ServerUnavailable("it lists no models")
    loras = {str(e["name"]): str(e.get("path") if is_cpp else e["name"]) for e in listed("loras")}
    samplers = _CPP_SAMPLERS if is_cpp else tuple(str(each["name"]) for each in listed("samplers"))
    alike = (name for name, title in titles.items() if _ENDINGS.sub("", title, 1) == chosen)
    return RemoteInventory(titles, loras, samplers, next(alike, min(titles)), is_cpp)


def info_of(name: str, config: ServiceConfig) -> ModelInfo:
    """A server tells nothing of a model but its name, so settings have the last word."""
    family = families.family_of_name(name)
    info = ModelInfo(name, "remote", (family.side,) * 2, family.steps, family.guidance_scale)
    general = config.model_fields_set & {"steps", "guidance_scale"}
    settings = config.model_dump(include=general, exclude_none=True)
    if families.DISTILLED_NAME.search(name):
        settings = {"steps": families.DISTILLED_STEPS, "guidance_scale": 0.0}
    if own := config.model_settings.get(name):
        settings |= own.model_dump(exclude={"config_dir"}, exclude_none=True)
    return info._replace(**settings)
