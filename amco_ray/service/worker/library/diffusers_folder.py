"""Reading a diffusers folder's configs, and seeing which of its parts are whole."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from amco_ray.errors import UserError
from amco_ray.pictures.picture import Size
from amco_ray.service.worker.library import families
from amco_ray.service.worker.library.depth import depth_of_config
from amco_ray.service.worker.library.finding import MODEL_FOLDER_FILE, FileStamp, stamp_of
from amco_ray.service.worker.library.headers import count_parameters, read_header

USUAL_VAE_CLASS = "AutoencoderKL"

_VARIANTS = (None, "fp16", "bf16")
_PICKLE_PATTERNS = ("*.bin", "*.ckpt", "*.pt")
_PICKLED_PARAMETER_BYTES = 4  # assumed, since a pickle has no header that is safe to read
_MAX_LATENT_SIDE = 4096
_SHARD = re.compile(r"-\d+-of-(\d+)")
_VOCABULARIES = (("tokenizer.json",), ("vocab.json", "merges.txt"), ("spiece.model",))


class Architecture(NamedTuple):
    """The measures of a denoiser. Models with equal ones, and equal depths, can share configs."""

    family: str
    width: int | None
    in_channels: int | None = None
    text_width: int | None = None
    takes_guidance: bool = False
    """The guidance scale is one of its inputs, as in Flux-dev and LCM."""
    normalises_queries: bool = False
    """As SD 3.5 does, and SD 3 does not."""
    is_edm: bool = False
    """It has Playground 2.5's noise levels and latents."""


class PartWeights(NamedTuple):
    """The weights of one part of a pipeline, such as its VAE."""

    parameters: int = 0
    stamp: FileStamp = ()
    pickled: bool = False
    problem: str = ""
    """What is missing or damaged."""


class DiffusersFolder:
    """A model in diffusers' layout. It may lack weights, and still lend its configs to others."""

    def __init__(self, path: Path) -> None:
        """Raises UserError if its configs are not all there."""
        self.path = path
        index = _read_json(path / MODEL_FOLDER_FILE)
        class_name = index.get("_class_name")
        family = families.family_of_pipeline(str(class_name))
        if not family:
            raise UserError(f"it is a {class_name}, not Stable Diffusion 1, 2, XL or 3, or Flux")
        if index.get("requires_aesthetics_score"):
            raise UserError("it is SDXL's refiner, which draws no picture by itself")
        self.family = family

        named = [part for part, entry in index.items() if isinstance(entry, list) and any(entry)]
        text_encoders = [part for part in family.text_encoder_parts if part in named]
        self.configs = {
            part: _read_json(path / part / "config.json")
            for part in (family.denoiser, "vae", *text_encoders)
        }
        """For each part that has weights, but for the safety checker."""
        self._denoiser = self.configs[family.denoiser]
        self._scheduler = _read_json(path / "scheduler" / "scheduler_config.json")
        for part in named:
            if part.startswith("tokenizer"):
                _check_tokenizer(path / part)

        self.pixels_per_latent: int = 2 ** (len(self.configs["vae"]["block_out_channels"]) - 1)
        self.size = self._size()
        self.architecture = self._architecture()
        self.depths = {part: depth_of_config(part, config) for part, config in self.configs.items()}
        self.variant, self.weights = _first_whole_variant(path, list(self.configs))
        self.safety_checker = _checker_of(path, self.variant) if "safety_checker" in named else None
        self.config_stamp = tuple(file for file in stamp_of(path) if file[0].endswith(".json"))

    @property
    def pickled(self) -> bool:
        return any(part.pickled for part in self.weights.values())

    @property
    def grid(self) -> int:
        """What a picture's sides must be multiples of. A transformer takes 2 × 2 latents as one."""
        return 8 if self.family.denoiser == "unet" else max(8, 2 * self.pixels_per_latent)

    @property
    def prediction_type(self) -> str:
        return str(self._scheduler.get("prediction_type", "epsilon"))

    @property
    def vae_class(self) -> str:
        return str(self.configs["vae"].get("_class_name", USUAL_VAE_CLASS))

    @property
    def is_lcm_unet(self) -> bool:
        """Such a UNet takes the guidance scale as an input, and so has no negative prompt."""
        return bool(self._denoiser.get("time_cond_proj_dim"))

    @property
    def denoiser_is_distilled(self) -> bool:
        is_schnell = self.family.embedded_guidance and not self.architecture.takes_guidance
        return is_schnell or self.is_lcm_unet

    def is_distilled(self, name: str) -> bool:
        class_name = str(self._scheduler.get("_class_name"))
        is_turbo = (
            class_name.startswith("Euler")
            and self._scheduler.get("timestep_spacing") == "trailing"
            and self.prediction_type == "epsilon"
        )
        return (
            is_turbo
            or class_name == "LCMScheduler"
            or self.denoiser_is_distilled
            or bool(families.DISTILLED_NAME.search(name))
        )

    def _size(self) -> Size:
        """A config gives one side of the latents, or their height and width."""
        given = self._denoiser.get("sample_size") or self.family.side // 8
        sides = given if isinstance(given, list) and len(given) == 2 else [given, given]
        # JSON may give 64.0, which is in the range too.
        if any(side not in range(1, _MAX_LATENT_SIDE + 1) for side in sides):
            rule = f"a whole number from 1 to {_MAX_LATENT_SIDE}, or two of them"
            raise UserError(f"its sample_size must be {rule}")
        height, width = (int(self.pixels_per_latent * side) for side in sides)
        return width, height

    def _architecture(self) -> Architecture:
        config = self._denoiser
        if self.family.denoiser == "unet":
            return Architecture(
                family=self.family.name,
                width=config["block_out_channels"][0],
                in_channels=config["in_channels"],
                text_width=config["cross_attention_dim"],
                takes_guidance=self.is_lcm_unet,
                is_edm=str(self._scheduler.get("_class_name")).startswith("EDM"),
            )
        return Architecture(
            family=self.family.name,
            width=config["num_attention_heads"] * config["attention_head_dim"],
            takes_guidance=bool(config.get("guidance_embeds")),
            normalises_queries=self.family.name == "sd3" and bool(config.get("qk_norm")),
        )


def _check_tokenizer(folder: Path) -> None:
    """transformers would make one with no words, rather than fail."""
    if not any(all((folder / file).exists() for file in files) for files in _VOCABULARIES):
        raise UserError(_missing(f"the vocabulary in {folder.name}"))


def _checker_of(path: Path, variant: str | None) -> PartWeights:
    weights = _weights_of(path / "safety_checker", variant)
    for file in ("safety_checker/config.json", "feature_extractor/preprocessor_config.json"):
        if not (path / file).exists():
            return weights._replace(problem=_missing(file))
    return weights


def _first_whole_variant(path: Path, parts: list[str]) -> tuple[str | None, dict[str, PartWeights]]:
    """The first set of weights that is whole; or else the one that is nearest to it."""
    tried = []
    for variant in _VARIANTS:
        weights = {part: _weights_of(path / part, variant) for part in parts}
        if not any(part.problem or part.pickled for part in weights.values()):
            return variant, weights
        tried.append((variant, weights))
    return min(tried, key=lambda pair: sum(bool(part.problem) for part in pair[1].values()))


def _weights_of(part: Path, variant: str | None) -> PartWeights:
    """As diffusers does, this takes the plain weights of a part that lacks the variant."""
    files = _weight_files(part, variant) or _weight_files(part, None)
    if not files:
        pickles = [file for pattern in _PICKLE_PATTERNS for file in part.glob(pattern)]
        if not pickles or any(part.glob("*.safetensors")):
            return PartWeights(problem=_missing(f"the weights in {part.name}"))
        size = sum(file.stat().st_size for file in pickles)
        return PartWeights(size // _PICKLED_PARAMETER_BYTES, pickled=True)

    shard_counts = [int(shard[1]) for file in files if (shard := _SHARD.search(file.name))]
    if len(shard_counts) == len(files):
        if (absent := shard_counts[0] - len(files)) > 0:
            what = f"{absent} of the {shard_counts[0]} files of weights in {part.name}"
            return PartWeights(problem=_missing(what))
        if not any(part.glob("*.index*.json")):
            return PartWeights(problem=_missing(f"the index of the weights in {part.name}"))
    try:
        parameters = sum(count_parameters(read_header(file).shapes) for file in files)
    except UserError as error:
        return PartWeights(problem=f"{part.name}/{error}")
    return PartWeights(parameters, tuple(stamp for file in files for stamp in stamp_of(file)))


def _weight_files(part: Path, variant: str | None) -> list[Path]:
    """A variant's files are named like model.fp16.safetensors, or model.fp16-00001-of-00002.…."""
    files = sorted(part.glob("*.safetensors"))
    return [file for file in files if file.stem.partition(".")[2][:4] == (variant or "")]


def _missing(what: str) -> str:
    return f"it lacks {what}, and may still be downloading"


def _read_json(path: Path) -> dict[str, Any]:
    name = f"{path.parent.name}/{path.name}"
    try:
        return dict(json.loads(path.read_bytes()))
    except FileNotFoundError:
        raise UserError(_missing(name)) from None
    except (OSError, ValueError, TypeError, RecursionError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise UserError(f"cannot read {name}: {cause}") from None
