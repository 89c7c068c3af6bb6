"""The models and LoRAs of all nodes together. Only here are a request's names looked up."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TypeVar

from amco_ray.errors import NotFound, TaskError
from amco_ray.service.messages import LoraInfo, ModelInfo, WorkerProfile

_OPENAI_NAME = re.compile(r"dall-e-\d|(chat)?gpt-image\S*|default", re.IGNORECASE)
_LONGEST_NAME = 300
_SUGGESTED_NAMES = 5
Info = TypeVar("Info", ModelInfo, LoraInfo)


class Catalogue:
    """Every model and LoRA that any worker has, by name. Workers that are down count too."""

    def __init__(
        self, profiles: Sequence[WorkerProfile], configured: bool, default: str | None
    ) -> None:
        """With `configured`, the operator named the default, and the workers started with it.

        Otherwise `default` is used while it can be, and else the first model that can.
        """
        self.models = _merged([profile.models for profile in profiles])
        self.loras = _merged([profile.loras or {} for profile in profiles])
        self._takes_any_lora = any(profile.loras is None for profile in profiles)
        candidates: list[str] = []
        if configured:
            candidates += [profile.model for profile in profiles if profile.model in self.models]
        if default in self.usable_models:
            candidates.append(default)
        self.default = next(iter([*candidates, *self.usable_models, *self.models]), None)

    @property
    def usable_models(self) -> dict[str, ModelInfo]:
        return {name: info for name, info in self.models.items() if not info.problem}

    @property
    def usable_loras(self) -> dict[str, LoraInfo]:
        return {name: info for name, info in self.loras.items() if not info.problem}

    def knows(self, model: str | None, loras: Sequence[str]) -> bool:
        """Whether all these can be used, so that nobody need look at the disks again."""
        name = self.default if _means_default(model) else _find(str(model), self.models)
        if not name or self.models[name].problem:
            return False
        found = (_find(lora, self.loras) for lora in loras)
        return self._takes_any_lora or all(lora and not self.loras[lora].problem for lora in found)

    def check_loadable(self, model: str, loras: Sequence[str], can_wait: bool = False) -> None:
        """Raises TaskError if any of these is listed, and no worker's copy of it can be used.

        With `can_wait`, a problem that may pass does not count.
        """
        files: list[tuple[str, ModelInfo | LoraInfo | None]] = [("model", self.models.get(model))]
        files += [("LoRA", self.loras.get(name)) for name in loras]
        for kind, file in files:
            if file and file.problem and not (can_wait and file.problem_may_pass):
                message = f"the {kind} {file.path!r} cannot be loaded: {file.problem}"
                raise TaskError("failed", message)

    def model(self, name: str | None) -> tuple[str, list[str]]:
        """The model's name as it is listed, and any warning. Raises NotFound."""
        if name and (found := _find(name, self.models)):
            return found, []
        if self.default and _means_default(name):
            return self.default, []
        if self.default and len(self.models) == 1:
            return self.default, [f"There is no model {str(name)[:80]!r}; {self.default} was used."]
        raise _not_found("model", str(name), self.models, "model")

    def lora(self, name: str) -> str:
        """The LoRA's name as it is listed. Raises NotFound."""
        if found := _find(name, self.loras):
            return found
        if self._takes_any_lora and name:
            return name[:_LONGEST_NAME]
        raise _not_found("LoRA", name, self.loras, "loras")


def by_name(name: str) -> tuple[str, str]:
    """The key that sorts names as people would."""
    return name.casefold(), name


def _merged(files_of_workers: Sequence[Mapping[str, Info]]) -> dict[str, Info]:
    """Each name's first usable copy. So a file has a problem only if every copy has one."""
    merged: dict[str, Info] = {}
    for files in files_of_workers:
        for name, info in files.items():
            if name not in merged or (merged[name].problem and not info.problem):
                merged[name] = info
    return {name: merged[name] for name in sorted(merged, key=by_name)}


def _means_default(name: str | None) -> bool:
    return not name or bool(_OPENAI_NAME.fullmatch(name))


def _normalised(name: str) -> str:
    plain = unicodedata.normalize("NFC", name[:_LONGEST_NAME]).strip().casefold()
    plain = re.sub(r" \[[0-9a-f]{8,10}\]$", "", plain)  # AUTOMATIC1111's titles end in a hash
    return plain.replace("\\", "/").removesuffix(".safetensors")


def _find(name: str, files: Mapping[str, Info]) -> str | None:
    """As listed, or in another case, or with its sub-folder or its ending."""
    if name in files:
        return name
    wanted = _normalised(name)
    for listed, info in files.items():
        if wanted in (_normalised(listed), _normalised(info.path)):
            return listed
    return None


def _not_found(kind: str, name: str, files: Mapping[str, Info], field: str) -> NotFound:
    listed = {_normalised(each): each for each in files}
    matches = difflib.get_close_matches(_normalised(name), listed, _SUGGESTED_NAMES, cutoff=0)
    nearest = ", ".join(repr(listed[match]) for match in matches)
    hint = f"the nearest are {nearest}" if nearest else "the service has none"
    return NotFound(f"there is no {kind} {name[:80]!r}; {hint}", field)
