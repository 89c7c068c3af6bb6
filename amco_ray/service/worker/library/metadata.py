"""What a model is, how to load it, and which defaults suit it."""

import re
from pathlib import Path
from typing import NamedTuple

from amco_ray.assets import DEMO_MODEL
from amco_ray.errors import UserError
from amco_ray.pictures.picture import Size
from amco_ray.service.profiles import ModelInfo
from amco_ray.service.worker.library import families
from amco_ray.service.worker.library.borrowing import Borrowed
from amco_ray.service.worker.library.checkpoint import EPSILON, V_PREDICTION, Checkpoint
from amco_ray.service.worker.library.diffusers_folder import DiffusersFolder
from amco_ray.service.worker.library.families import ModelFamily

_USUAL_UNET_WIDTH = 320
_TURBO_SIDE = 512
_SD2_V_SIDE = 768
_V_PREDICTION_NAME = re.compile(r"v[-_ ]?pred(iction)?(?-i:(?![a-z]))", re.IGNORECASE)


class SingleFile(NamedTuple):
    """How to load a model that is a single file, beyond what its borrowed configs say."""

    part_files: dict[str, Path]
    """The text encoders and the VAE that come from files of their own."""
    trusts_configs: bool
    """If not, they are another model's, and give neither noise levels nor a latent scale."""
    prediction_type: str
    zero_snr: bool


class ModelMetadata(NamedTuple):
    """What a model's headers and configs say of it."""

    path: Path
    config_dir: Path
    """The diffusers folder that describes it; its own, if it is one."""
    family: ModelFamily
    variant: str | None
    """Which of that folder's sets of weights to load, such as "fp16"."""
    pickled: bool
    parameters: int
    distilled: bool
    info: ModelInfo
    has_safety_checker: bool = False
    """It has one, and the settings do not turn it off."""
    single_file: SingleFile | None = None


def describe_folder(folder: DiffusersFolder, name: str, safety_checker: bool) -> ModelMetadata:
    """Raises UserError if a part that it would load is not whole."""
    parts = list(folder.weights.values())
    checker = folder.safety_checker if safety_checker and folder.family.name == "sd" else None
    if checker:
        parts.append(checker)
    for part in parts:
        if part.problem:
            raise UserError(part.problem)
    distilled = folder.is_distilled(name)
    return ModelMetadata(
        path=folder.path,
        config_dir=folder.path,
        family=folder.family,
        variant=folder.variant,
        pickled=any(part.pickled for part in parts),
        parameters=sum(part.parameters for part in parts),
        distilled=distilled,
        info=_default_info(folder.path, folder, distilled),
        has_safety_checker=checker is not None,
    )


def describe_file(
    path: Path, checkpoint: Checkpoint, borrowed: Borrowed, yaml_prediction_type: str | None
) -> ModelMetadata:
    """`yaml_prediction_type` is from AUTOMATIC1111's config beside the file, if there is one."""
    folder = borrowed.folder
    names = (checkpoint.title, path.stem)
    named_distilled = checkpoint.is_stability_turbo or any(
        map(families.DISTILLED_NAME.search, names)
    )
    # The borrowed scheduler says nothing of this file.
    distilled = named_distilled or folder.denoiser_is_distilled
    sampler = None
    if named_distilled and checkpoint.family.denoiser == "unet":
        sampler = "LCM" if any(map(families.LCM_NAME.search, names)) else "Euler"

    prediction_type = _prediction_type(path.stem, checkpoint, borrowed, yaml_prediction_type)
    size = _size(path.stem, checkpoint, borrowed, prediction_type)
    takes_weights = len(checkpoint.parameters) + len(borrowed.part_files) < len(folder.weights)
    return ModelMetadata(
        path=path,
        config_dir=folder.path,
        family=checkpoint.family,
        variant=folder.variant if takes_weights else None,
        pickled=False,
        parameters=sum(checkpoint.parameters.values()) + borrowed.parameters,
        distilled=distilled,
        info=_default_info(path, folder, distilled)._replace(size=size, sampler=sampler),
        single_file=SingleFile(
            part_files=borrowed.part_files,
            # Only Playground's own configs have its architecture.
            trusts_configs=borrowed.trusted or checkpoint.architecture.is_edm,
            prediction_type=prediction_type,
            zero_snr=checkpoint.zero_snr,
        ),
    )


def _prediction_type(
    name: str, checkpoint: Checkpoint, borrowed: Borrowed, from_yaml: str | None
) -> str:
    """Trainers and templates write epsilon unasked, so any statement of v-prediction beats it."""
    from_configs = borrowed.folder.prediction_type
    if V_PREDICTION in (checkpoint.prediction_type, from_yaml):
        return V_PREDICTION
    if borrowed.trusted:
        return from_configs
    if EPSILON in (checkpoint.prediction_type, from_yaml):
        return EPSILON
    if _V_PREDICTION_NAME.search(name):
        return V_PREDICTION
    if not checkpoint.is_sd2 or checkpoint.architecture.in_channels != 4:
        return EPSILON
    if checkpoint.likely_prediction_type:
        return checkpoint.likely_prediction_type
    if "768" in name:
        return V_PREDICTION
    return EPSILON if re.search("512|base|turbo", name, re.IGNORECASE) else from_configs


def _size(name: str, checkpoint: Checkpoint, borrowed: Borrowed, prediction_type: str) -> Size:
    family = checkpoint.family
    if checkpoint.size:
        return checkpoint.size
    named_turbo = any(map(families.STABILITY_TURBO_NAME.match, (checkpoint.title, name)))
    if checkpoint.is_stability_turbo or named_turbo:
        return _TURBO_SIDE, _TURBO_SIDE
    # A UNet of another width is no fine-tune of the family's base, so only its configs can tell.
    if borrowed.trusted or checkpoint.architecture.width != _USUAL_UNET_WIDTH:
        return borrowed.folder.size
    side = _SD2_V_SIDE if checkpoint.is_sd2 and prediction_type == V_PREDICTION else family.side
    return side, side


def _default_info(path: Path, folder: DiffusersFolder, distilled: bool) -> ModelInfo:
    family = folder.family
    guidance_scale = families.DEMO_GUIDANCE if path == DEMO_MODEL else family.guidance_scale
    # Where the scale is an input of the denoiser, it costs no second pass, and 0 washes out.
    if distilled and not folder.architecture.takes_guidance:
        guidance_scale = 0.0
    return ModelInfo(
        path=path.name,
        family=family.name,
        size=folder.size,
        steps=families.DISTILLED_STEPS if distilled else family.steps,
        guidance_scale=guidance_scale,
        grid=folder.grid,
        takes_negative=not (folder.is_lcm_unet or family.embedded_guidance),
        takes_clip_skip=family.name != "flux",
        is_flow=family.is_flow,
    )
