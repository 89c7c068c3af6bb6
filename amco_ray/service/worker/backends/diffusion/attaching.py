"""Attaching a request's LoRAs and VAE to a model, with errors that name their files."""

import time

from amco_ray.service.worker.backends.diffusion import devices
from amco_ray.service.worker.backends.diffusion.loras import LoraMismatch
from amco_ray.service.worker.backends.diffusion.model import LoadedModel
from amco_ray.service.worker.backends.diffusion.vaes import VaeMismatch
from amco_ray.service.worker.backends.protocol import CannotLoad, FileMismatch
from amco_ray.service.worker.library.library import ModelLibrary
from amco_ray.service.worker.library.load_failures import problem_from


class NoRoomForFile(CannotLoad):
    """Memory ran out as a file was read, so the file itself may be sound."""


def attach_lora(library: ModelLibrary, model: LoadedModel, name: str) -> float | None:
    """Read a LoRA, but change no weight. Returns the time, or None if it was attached already."""
    started_at = time.monotonic()
    file = library.loras.get(name)
    if not file:
        raise CannotLoad(f"the LoRA {name!r} is no longer there")
    if model.loras.stamps.get(name) == file.stamp:
        return None
    if file.info.problem:
        raise CannotLoad(f"the LoRA {file.info.path!r} cannot be loaded: {file.info.problem}")
    model.loras.detach(name)  # in case its file has changed
    try:
        model.loras.attach(name, file.path, file.stamp)
    except LoraMismatch as error:
        raise FileMismatch(
            f"the LoRA {file.info.path!r} does not fit the model {model.name!r}, and is probably "
            f"for another family ({error})"
        ) from None
    except Exception as error:
        problem = problem_from(error)
        message = f"the LoRA {file.info.path!r} cannot be loaded: {problem}"
        if devices.is_out_of_memory(error):
            raise NoRoomForFile(message) from None
        if not isinstance(error, OSError):
            library.record_load_failure(file, problem)
        raise CannotLoad(message) from None
    return time.monotonic() - started_at


def attach_vae_or_fall_back(library: ModelLibrary, model: LoadedModel, name: str) -> None:
    """Attach a VAE, or raise CannotLoad. One that is merely named after the model may fail."""
    file = library.models.get(model.name)
    if not file or name != file.namesake_vae:
        _attach_vae(library, model, name)
    elif not library.namesake_vae_problem(file):
        try:
            _attach_vae(library, model, name)
        except CannotLoad:
            if not library.namesake_vae_problem(file):  # as when memory ran out
                raise


def vae_fallback_warning(library: ModelLibrary, model: LoadedModel, vae: str | None) -> str:
    """Empty unless the built-in VAE must stand in for the one that is named after the model."""
    file = library.models.get(model.name)
    if not (file and file.namesake_vae) or vae not in (None, file.namesake_vae):
        return ""
    problem = library.namesake_vae_problem(file)
    falls_back = not model.vaes.is_attached(vae) if vae else bool(problem)
    if not falls_back:
        return ""
    cause = problem.rstrip(".") or "it did not load"
    return f"The model's own VAE was used, and not {file.namesake_vae}: {cause}."


def _attach_vae(library: ModelLibrary, model: LoadedModel, name: str) -> None:
    file = library.vaes.get(name)
    if not file:
        raise CannotLoad(f"the VAE {name!r} is no longer there")
    try:
        model.vaes.attach(name, file.path, file.stamp)
    except VaeMismatch as error:
        if model_file := library.models.get(model.name):
            library.record_vae_mismatch(model_file, file, f"it does not fit ({error})")
        raise FileMismatch(
            f"the VAE {file.info.path!r} does not fit the model {model.name!r}, and is probably "
            f"for another family ({error})"
        ) from None
    except Exception as error:
        problem = problem_from(error)
        if not devices.is_out_of_memory(error):
            library.record_load_failure(file, problem)
        raise CannotLoad(f"the VAE {file.info.path!r} cannot be loaded: {problem}") from None
