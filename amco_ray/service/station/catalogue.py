"""The files of all nodes together. Only here are a request's names looked up."""

import difflib
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeVar

from amco_ray.core.cost import Shape
from amco_ray.core.memory import ModelInventory
from amco_ray.errors import NotFound, TaskError
from amco_ray.service.profiles import (
    FileInfo,
    LoraInfo,
    ModelInfo,
    WorkerProfile,
    embedding_file,
    vae_file,
)
from amco_ray.service.station.image_spec import BUILT_IN_VAE, vae_choice

_OPENAI_NAME = re.compile(r"dall-e-\d|(chat)?gpt-image\S*|default", re.IGNORECASE)
_VAE_ENDING = re.compile(r"(\.vae)?(\.(safetensors|sft|pt|pth|ckpt|bin))?$")
_LONGEST_NAME = 300
_SUGGESTED_NAMES = 5
Info = TypeVar("Info", ModelInfo, LoraInfo, FileInfo)


class Catalogue:
    """Every model, LoRA, VAE and embedding that any worker has, even one that is down."""

    def __init__(
        self, profiles: Sequence[WorkerProfile], default_is_configured: bool, default: str | None
    ) -> None:
        """Merge the workers' profiles, and settle the default model.

        If the operator configured a default, it is the model that the workers started with.
        Otherwise it is `default` while that can be used, and else the first model that can.
        """
        self.models = _merged([profile.models for profile in profiles])
        self.loras = _merged([profile.loras or {} for profile in profiles])
        self.vaes = _merged([profile.vaes for profile in profiles])
        self.embeddings = _merged([profile.embeddings for profile in profiles])
        self._profiles = profiles
        self._takes_any_lora = any(profile.loras is None for profile in profiles)
        candidates: list[str] = []
        if default_is_configured:
            candidates += [profile.model for profile in profiles if profile.model in self.models]
        if default in self.usable_models:
            candidates.append(default)
        candidates += [*self.usable_models, *self.models]
        self.default = candidates[0] if candidates else None

    @property
    def usable_models(self) -> dict[str, ModelInfo]:
        return _usable(self.models)

    @property
    def usable_loras(self) -> dict[str, LoraInfo]:
        return _usable(self.loras)

    @property
    def usable_vaes(self) -> dict[str, FileInfo]:
        return _usable(self.vaes)

    @property
    def usable_embeddings(self) -> dict[str, FileInfo]:
        return _usable(self.embeddings)

    @functools.cached_property
    def lora_aliases(self) -> dict[str, str]:
        """Each LoRA's alias, by the LoRA's name. An alias that could mean another is left out."""
        aliases = {name: info.alias for name, info in self.loras.items() if info.alias.strip()}
        uses = Counter(_normalised(alias) for alias in aliases.values())
        file_names = {
            _normalised(text) for name, info in self.loras.items() for text in (name, info.path)
        }
        return {
            name: alias
            for name, alias in aliases.items()
            if uses[_normalised(alias)] == 1 and _normalised(alias) not in file_names
        }

    def can_use_all(self, model: str | None, loras: Sequence[str], vae: str | None = None) -> bool:
        """Whether all these files are listed and usable, so that no worker need scan its disk."""
        name = self.default if _means_default(model) else _find(str(model), self.models)
        if not name or self.models[name].problem:
            return False
        vae = vae_choice(vae) or vae_choice(self.models[name].vae)
        if vae and vae != BUILT_IN_VAE:
            listed = self.find_vae(vae)
            if not (listed and self.any_worker_has(name, listed)):
                return False
        found = (self._find_lora(lora) for lora in loras)
        return self._takes_any_lora or all(lora and not self.loras[lora].problem for lora in found)

    def fallback_sampling(self, model: str) -> tuple[str, str] | None:
        """The sampler and schedule for a server that has this checkpoint and no default."""
        if self.models[model].workflow:
            return None
        copies = self._copies_of(model)
        return next((info.fallback_sampling for info in copies if info.fallback_sampling), None)

    def is_comfyui_checkpoint(self, model: str | None) -> bool:
        """Whether any ComfyUI has the model that a caller means by this name."""
        try:
            return bool(self.fallback_sampling(self.resolve_model(model)[0]))
        except NotFound:
            return False

    def has_own_sampling(self, model: str) -> bool:
        """Whether some node can draw with the model without being told a sampler or schedule."""
        return any(not (info.fallback_sampling or info.problem) for info in self._copies_of(model))

    def any_worker_has(self, model: str, vae: str) -> bool:
        """Whether one worker can use both the model and the VAE."""
        return bool(self._inventories_with(model, (), vae))

    def embeddings_on_one_worker(
        self, embeddings: Sequence[str], model: str, loras: Sequence[str], vae: str | None
    ) -> tuple[str, ...]:
        """As many of these embeddings as any one worker with those other files has."""
        choices = (
            tuple(name for name in embeddings if embedding_file(name) in inventory.other_files)
            for inventory in self._inventories_with(model, loras, vae)
        )
        return max(choices, key=len, default=())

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

    def resolve_model(self, name: str | None) -> tuple[str, list[str]]:
        """The model's name as it is listed, and any warning. Raises NotFound."""
        if name and (found := _find(name, self.models)):
            return found, []
        if self.default and _means_default(name):
            return self.default, []
        if self.default and len(self.models) == 1:
            return self.default, [f"There is no model {str(name)[:80]!r}; {self.default} was used."]
        raise _not_found("model", str(name), self.models, "model")

    def resolve_lora(self, name: str) -> str:
        """The LoRA's name as it is listed. Raises NotFound."""
        if found := self._find_lora(name):
            return found
        if self._takes_any_lora and name:
            return name[:_LONGEST_NAME]
        raise _not_found("LoRA", name, self.loras, "loras")

    def resolve_vae(self, name: str) -> str:
        """The VAE's name as it is listed. Raises NotFound, or TaskError if it cannot be used."""
        if not (found := self.find_vae(name)):
            raise _not_found("VAE", name, self.vaes, "vae")
        file = self.vaes[found]
        if file.problem:
            raise TaskError("failed", f"the VAE {file.path!r} cannot be loaded: {file.problem}")
        return found

    def find_vae(self, name: str) -> str | None:
        """The VAE's name as it is listed, or None.

        Other programs name a VAE with any of several endings, or by a path on their own disk.
        """
        if found := _find(name, self.vaes):
            return found
        wanted = _VAE_ENDING.sub("", _normalised(name))
        paths = {
            listed: _VAE_ENDING.sub("", _normalised(info.path))
            for listed, info in self.vaes.items()
        }
        by_folder = [listed for listed, path in paths.items() if f"/{wanted}".endswith(f"/{path}")]
        if by_folder:
            return max(by_folder, key=lambda listed: len(paths[listed]))
        stem = wanted.rpartition("/")[2]
        by_stem = (listed for listed, path in paths.items() if path.rpartition("/")[2] == stem)
        return next(by_stem, None)

    def _copies_of(self, model: str) -> list[ModelInfo]:
        return [profile.models[model] for profile in self._profiles if model in profile.models]

    def _find_lora(self, name: str) -> str | None:
        if found := _find(name, self.loras):
            return found
        wanted = _normalised(name)
        aliases = self.lora_aliases.items()
        return next((lora for lora, alias in aliases if _normalised(alias) == wanted), None)

    def _inventories_with(
        self, model: str, loras: Sequence[str], vae: str | None
    ) -> list[ModelInventory]:
        shape = Shape(1, 1, model, tuple(loras), (vae_file(vae),) if vae else ())
        return [inventory for inventory in self._inventories if inventory.has(shape)]

    @functools.cached_property
    def _inventories(self) -> list[ModelInventory]:
        return [profile.inventory for profile in self._profiles]


def by_name(name: str) -> tuple[str, str]:
    """The key that sorts names as people would."""
    return name.casefold(), name


def _merged(files_of_workers: Sequence[Mapping[str, Info]]) -> dict[str, Info]:
    """The best copy of each file, and of equals the first.

    It has a problem only if all have one.
    """
    merged: dict[str, Info] = {}
    for files in files_of_workers:
        for name, info in files.items():
            if name not in merged or _flaws(info) < _flaws(merged[name]):
                merged[name] = info
    return {name: merged[name] for name in sorted(merged, key=by_name)}


def _flaws(info: ModelInfo | LoraInfo | FileInfo) -> tuple[bool, ...]:
    """The key by which a file's better copy sorts first.

    A workflow takes its name from any checkpoint, as it does on its own server.
    """
    if not isinstance(info, ModelInfo):
        return (bool(info.problem),)
    return not info.workflow, bool(info.problem), info.size_is_guessed


def _usable(files: Mapping[str, Info]) -> dict[str, Info]:
    return {name: info for name, info in files.items() if not info.problem}


def _means_default(name: str | None) -> bool:
    return not name or bool(_OPENAI_NAME.fullmatch(name))


def _normalised(name: str) -> str:
    plain = unicodedata.normalize("NFC", name[:_LONGEST_NAME]).strip().casefold()
    plain = re.sub(r" \[[0-9a-f]{8,10}\]$", "", plain)  # AUTOMATIC1111's titles end in a hash
    return plain.replace("\\", "/").removesuffix(".safetensors")


def _find(name: str, files: Mapping[str, Info]) -> str | None:
    """The listed name of the file that `name` means, or None.

    A caller may write it in another case, or with its sub-folder or its ending.
    """
    if name in files:
        return name
    wanted = _normalised(name)
    for listed, info in files.items():
        if wanted in (_normalised(listed), _normalised(info.path)):
            return listed
    # Other programs leave out the sub-folder that holds all files of a kind.
    deeper = [listed for listed in files if _normalised(files[listed].path).endswith(f"/{wanted}")]
    return min(deeper, key=lambda listed: files[listed].path.count("/"), default=None)


def _not_found(kind: str, name: str, files: Mapping[str, Info], field: str) -> NotFound:
    listed = {_normalised(listed_name): listed_name for listed_name in files}
    matches = difflib.get_close_matches(_normalised(name), listed, _SUGGESTED_NAMES, cutoff=0)
    nearest = ", ".join(repr(listed[match]) for match in matches)
    hint = f"the nearest are {nearest}" if nearest else "the service has none"
    return NotFound(f"there is no {kind} {name[:80]!r}; {hint}", field)
