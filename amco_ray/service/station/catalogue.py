"""The models and LoRAs of all nodes together. Only here are a request's names looked up."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TypeVar

from amco_ray.errors import NotFound
from amco_ray.service.messages import LoraInfo, ModelInfo, WorkerProfile

_OPENAI_NAME = re.compile(r"dall-e-\d|(chat)?gpt-image\S*|default", re.IGNORECASE)
_LONGEST_NAME = 300
Info = TypeVar("Info", ModelInfo, LoraInfo)


class Catalogue:
    def __init__(self, profiles: Sequence[WorkerProfile], has_default: bool) -> None:
        """Nodes that are down count, so that the default stays. `has_default`: one was named."""
        self.models = _merged([profile.models for profile in profiles])
        self.loras = _merged([profile.loras or {} for profile in profiles])
        self._any_lora = any(profile.loras is None for profile in profiles)
        sound = [name for name, info in self.models.items() if not info.problem]
        named = [profile.model for profile in profiles if profile.model in self.models]
        self.default = next(iter(named * has_default + sound + list(self.models)), None)

    def knows(self, model: str | None, loras: Sequence[str]) -> bool:
        """Whether all these are in order, so that nobody need look at the disks again."""
        own = self.default if _means_default(model) else _find(str(model), self.models)
        if not own or self.models[own].problem:
            return False
        found = (_find(name, self.loras) for name in loras)
        return self._any_lora or all(name and not self.loras[name].problem for name in found)

    def model(self, name: str | None) -> tuple[str, list[str]]:
        """Its own name, and any warning."""
        if name and (found := _find(name, self.models)):
            return found, []
        if self.default and _means_default(name):
            return self.default, []
        if self.default and len(self.models) == 1:
            return self.default, [f"There is no model {str(name)[:80]!r}; {self.default} was used."]
        raise _not_found("model", str(name), self.models, "model")

    def lora(self, name: str) -> str:
        if found := _find(name, self.loras) or (self._any_lora and name[:_LONGEST_NAME]):
            return found
        raise _not_found("LoRA", name, self.loras, "loras")


def _merged(own: Sequence[Mapping[str, Info]]) -> dict[str, Info]:
    """A file has a problem only if every copy has one."""
    pairs = [pair for each in reversed(own) for pair in each.items()]
    merged = dict(sorted(pairs, key=lambda pair: not pair[1].problem))
    return dict(sorted(merged.items(), key=lambda pair: (pair[0].casefold(), pair[0])))


def _means_default(name: str | None) -> bool:
    return not name or bool(_OPENAI_NAME.fullmatch(name))


def _key(name: str) -> str:
    plain = unicodedata.normalize("NFC", name[:_LONGEST_NAME]).strip().casefold()
    plain = re.sub(r" \[[0-9a-f]{8,10}\]$", "", plain)  # AUTOMATIC1111's titles end in a hash
    return plain.replace("\\", "/").removesuffix(".safetensors")


def _find(name: str, known: Mapping[str, Info]) -> str | None:
    """As listed, or in another case, or with its sub-folder or its ending."""
    if name in known:
        return name
    key = _key(name)
    return next((own for own, info in known.items() if key in (_key(own), _key(info.path))), None)


def _not_found(what: str, name: str, known: Mapping[str, Info], field: str) -> NotFound:
    by_key = {_key(own): own for own in known}
    nearest = [repr(by_key[key]) for key in difflib.get_close_matches(_key(name), by_key, 5, 0)]
    hint = f"the nearest are {', '.join(nearest)}" if nearest else "the service has none"
    return NotFound(f"there is no {what} {name[:80]!r}; {hint}", field)
