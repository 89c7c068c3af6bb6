"""What a server has, under the names that a folder of the same files would give."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from amco_ray.service.worker.backends.remote.model_info import public_path

_SUFFIX_AND_HASH = re.compile(r"(\.(safetensors|ckpt|pt|gguf|sft))?( \[\w+\])?$", re.IGNORECASE)


class RemoteInventory(NamedTuple):
    """The files, samplers and schedules that a remote server lists.

    Each mapping gives what the server wants in a request, by this service's name for it.
    """

    model_titles: Mapping[str, str] = {}
    loaded_model: str = ""
    loras: Mapping[str, str] = {}
    lora_aliases: Mapping[str, str] = {}
    """The name in each LoRA's header, where it is not the file's."""
    vaes: Mapping[str, str] = {}
    embeddings: tuple[str, ...] = ()
    samplers: tuple[str, ...] = ()
    """These and the schedules have the server's names."""
    schedules: tuple[str, ...] = ()
    option_names: frozenset[str] = frozenset()
    """The settings that it has saved, which may not be all that it knows."""
    latent_upscalers: tuple[str, ...] = ()
    modules: tuple[str, ...] = ()
    """The paths of Forge's VAEs and text encoders."""


def titles_by_name(titles: Iterable[str]) -> dict[str, str]:
    """The server's titles by our names. A name is the file's stem, or its path if that is taken."""
    by_name: dict[str, str] = {}
    for title in titles:
        path = public_path(_without_suffix(title))
        stem = path.rpartition("/")[2]
        name = path if stem in by_name else stem
        by_name[name] = title
    return by_name


def name_of_title(wanted: str, model_titles: Mapping[str, str]) -> str:
    """Our name for the model with this title. If there is none, the first by name stands in."""
    for name, title in model_titles.items():
        if _without_suffix(title) == _without_suffix(wanted):
            return name
    return min(model_titles)


def _without_suffix(title: str) -> str:
    return _SUFFIX_AND_HASH.sub("", title, count=1)
