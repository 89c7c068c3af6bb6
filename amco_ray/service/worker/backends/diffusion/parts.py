"""Reading one part of a pipeline, such as its UNet, from a single file or a diffusers folder."""

import itertools
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffusers
import torch
import transformers
from diffusers.loaders.single_file_model import SINGLE_FILE_LOADABLE_CLASSES
from diffusers.loaders.single_file_utils import convert_open_clip_checkpoint
from safetensors.torch import load_file

from amco_ray.service.worker.backends.diffusion.building import (
    MissingTensors,
    WeightFormat,
    WithoutWeights,
    fill,
    stays_float32,
)
from amco_ray.service.worker.backends.diffusion.tensor_files import read_tensors
from amco_ray.service.worker.library.headers import ONLY_THROUGH_A_SERVER, is_safetensors

Tensors = dict[str, torch.Tensor]

# What diffusers and transformers call a part's weights, by the file's suffix.
_WEIGHT_STEMS = {
    "safetensors": ("diffusion_pytorch_model", "model"),
    "bin": ("diffusion_pytorch_model", "pytorch_model"),
}
# In a single file, what comes before a text encoder's names in each of their two layouts.
_TRANSFORMERS_PREFIX = re.compile(
    r"(cond_stage_model|conditioner\.embedders\.\d|text_encoders\.\w+)\.transformer\."
)
_OPEN_CLIP_PREFIX = re.compile(r"(cond_stage_model|conditioner\.embedders\.\d)\.model\.")
_SD3_CLIP_L_PREFIX = "text_encoders.clip_l."
# Levels that CLIP's names have in some versions of transformers, and not in others. One level of
# `vision_model` stays, since a text encoder's file may hold the whole of CLIP.
_OPTIONAL_LEVELS = re.compile(r"^(text_model\.|vision_model\.(?=vision_model\.))+")


class PartReader:
    """Builds one part of a pipeline from its config, and gives it its weights. It is used once."""

    def __init__(
        self,
        folder: Path,
        library: str,
        class_name: str,
        weight_format: WeightFormat,
        on_progress: Callable[[], None],
    ) -> None:
        """`folder` has the part's config. `library` and `class_name` are as its index has them."""
        self._folder = folder
        self._weight_format = weight_format
        self._on_progress = on_progress
        on_progress()
        self._config = json.loads((folder / "config.json").read_bytes())
        if self._config.get("quantization_config"):
            raise ValueError(f"its {folder.name} is quantised, {ONLY_THROUGH_A_SERVER}")
        module_class = _class_named(library, class_name)
        self._is_of_diffusers = issubclass(module_class, diffusers.ModelMixin)
        if self._is_of_diffusers:
            with WithoutWeights():
                self._module = module_class.from_config(self._config)
        else:
            config = module_class.config_class.from_pretrained(folder, local_files_only=True)
            with WithoutWeights():
                self._module = module_class(config)

    def from_folder(self, variant: str | None, pickled: bool) -> Any:
        """The part, with the weights that are beside its config. `pickled` allows `.bin` files."""
        tensors: Tensors = {}
        for path in _weight_files(self._folder, variant, pickled, self._is_of_diffusers):
            self._on_progress()
            tensors |= load_file(path) if is_safetensors(path) else read_tensors(path)
        if self._is_of_diffusers:
            self._module._fix_state_dict_keys_on_load(tensors)  # an old VAE's attention
        else:
            tensors = self._with_module_names(tensors)
        return self._filled(tensors)

    def from_single_file(self, tensors: Tensors) -> Any:
        """The part, with these weights, which are named as single files name them."""
        self._on_progress()
        try:
            if self._is_of_diffusers:
                tensors = self._converted_by_diffusers(tensors)
            else:
                tensors = self._converted_text_encoder(tensors)
        except KeyError:
            raise self._lacks_tensors() from None
        return self._filled(tensors)

    def _filled(self, tensors: Tensors) -> Any:
        try:
            fill(self._module, tensors, self._weight_format, self._on_progress)
        except MissingTensors:
            raise self._lacks_tensors() from None
        return self._module.eval()

    def _lacks_tensors(self) -> ValueError:
        folder = self._folder
        return ValueError(f"its {folder.name} lacks tensors that {folder.parent.name} describes")

    def _converted_by_diffusers(self, tensors: Tensors) -> Tensors:
        if all(name in tensors for name, _ in self._module.named_parameters()):
            return tensors
        convert = SINGLE_FILE_LOADABLE_CLASSES[type(self._module).__name__]["checkpoint_mapping_fn"]
        return convert(checkpoint=tensors, config=self._config)

    def _converted_text_encoder(self, tensors: Tensors) -> Tensors:
        converted = {
            name[prefix.end() :]: tensor
            for name, tensor in tensors.items()
            if (prefix := _TRANSFORMERS_PREFIX.match(name))
        }
        open_clip = next(filter(None, map(_OPEN_CLIP_PREFIX.match, tensors)), None)
        if open_clip:
            renamed = convert_open_clip_checkpoint(self._module, tensors, open_clip[0])
            converted = renamed | converted
        # The rest is as diffusers reads a single file, so that a seed gives the same picture.
        if any(name.startswith(_SD3_CLIP_L_PREFIX) for name in tensors):
            converted["text_projection.weight"] = torch.eye(self._module.config.hidden_size)
        dtype = self._weight_format.dtype
        for name, tensor in converted.items():
            if stays_float32(self._module, name, dtype):
                self._on_progress()
                converted[name] = tensor.to(dtype)
        return self._with_module_names(converted)

    def _with_module_names(self, tensors: Tensors) -> Tensors:
        """The tensors, with or without CLIP's optional levels, as this module names them."""
        module_names = {_OPTIONAL_LEVELS.sub("", name): name for name in self._module.state_dict()}
        return {
            module_names.get(_OPTIONAL_LEVELS.sub("", name), name): tensor
            for name, tensor in tensors.items()
        }


def _class_named(library: str, class_name: str) -> Any:
    """The safety checker's library is the name of a module among diffusers' pipelines."""
    libraries = {"diffusers": diffusers, "transformers": transformers}
    home = libraries.get(library) or getattr(diffusers.pipelines, library, None)
    module_class = getattr(home, class_name, None)
    is_model = isinstance(module_class, type) and issubclass(
        module_class, diffusers.ModelMixin | transformers.PreTrainedModel
    )
    if not is_model:
        raise ValueError(f"{library}.{class_name} is no model of diffusers or transformers")
    return module_class


def _weight_files(
    folder: Path, variant: str | None, pickled: bool, prefers_shards: bool
) -> list[Path]:
    """As diffusers does, this takes the plain weights of a part that lacks the variant.

    Saving over a folder can leave both one file and an index of shards. diffusers then reads the
    shards, and transformers the one file.
    """
    suffixes = ("safetensors", "bin") if pickled else ("safetensors",)
    infixes = (f".{variant}", "") if variant else ("",)
    for suffix, infix in itertools.product(suffixes, infixes):
        for stem in _WEIGHT_STEMS[suffix]:
            whole = folder / f"{stem}{infix}.{suffix}"
            if whole.is_file() and not prefers_shards:
                return [whole]
            # The variant's place in an index's name has changed over time.
            for name in (f"{suffix}.index{infix}", f"{suffix}{infix}.index"):
                if (index := folder / f"{stem}.{name}.json").is_file():
                    shards = set(json.loads(index.read_bytes())["weight_map"].values())
                    return [folder / Path(shard).name for shard in sorted(shards)]
            if whole.is_file():
                return [whole]
    raise FileNotFoundError(f"its {folder.name} has no weights under a name that diffusers reads")
