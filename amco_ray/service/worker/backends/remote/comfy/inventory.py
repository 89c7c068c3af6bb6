"""What one ComfyUI server can draw: its checkpoints, and the workflows that it can run."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from amco_ray.service.comfy.node_classes import NodeClasses
from amco_ray.service.comfy.parts import ServerChoices
from amco_ray.service.comfy.server import ComfyServer
from amco_ray.service.comfy.workflows.workflow import Workflow
from amco_ray.service.config import ServiceConfig
from amco_ray.service.profiles import ModelInfo
from amco_ray.service.worker.backends.remote.comfy.workflow_checker import (
    WorkflowChecker,
    with_lacks,
)
from amco_ray.service.worker.backends.remote.comfy.workflow_folder import WorkflowFile
from amco_ray.service.worker.backends.remote.model_info import public_path, remote_model_info
from amco_ray.service.worker.library import families
from amco_ray.service.worker.library.finding import Found, with_names


class ComfyInventory(NamedTuple):
    """The result of one look at a server and at the workflows' folder."""

    choices: ServerChoices = ServerChoices()
    workflows: Mapping[str, Workflow] = {}
    """The workflows that the server can run, with their files named as it names them."""
    models: dict[str, ModelInfo] = {}  # noqa: RUF012
    """Its checkpoints and all the workflows, including those that have a problem."""


def take_inventory(
    server: ComfyServer,
    workflow_files: Mapping[str, WorkflowFile],
    checker: WorkflowChecker,
    config: ServiceConfig,
) -> ComfyInventory:
    classes = server.classes
    checkpoints = {}
    models = {}
    for stem, file in _by_name(classes.files("CheckpointLoaderSimple", "ckpt_name")).items():
        # A workflow is often named after its checkpoint, which then goes by its whole path.
        is_taken = stem in workflow_files and workflow_files[stem].workflow
        name = public_path(file) if is_taken else stem
        checkpoints[name] = file
        models[name] = _checkpoint_info(stem, file, classes, config)
    choices = ServerChoices(
        checkpoints=checkpoints,
        loras=_by_name(classes.files("LoraLoader", "lora_name")),
        vaes=_by_name(classes.files("VAELoader", "vae_name")),
        embeddings=_by_name(server.api.embeddings(), missing_ending=".pt"),
        samplers=classes.choices("KSampler", "sampler_name"),
        schedules=classes.choices("KSampler", "scheduler"),
    )
    workflows = {}
    checked = checker.check(workflow_files)
    for name, saved in workflow_files.items():
        if name in checked:
            models[name] = checked[name].info
            if runnable := checked[name].runnable:
                workflows[name] = runnable
        else:
            # The file may be only a checkpoint's preview, so it does not take that one's name.
            info = ModelInfo(saved.public_path, "workflow", problem=saved.problem)
            models[saved.public_path if name in checkpoints else name] = info
    return ComfyInventory(choices, workflows, models)


def _by_name(files: Iterable[str], missing_ending: str = "") -> dict[str, str]:
    """The server's files, by the names that a local folder of the same files would give them."""
    by_path = {public_path(file) + missing_ending: file for file in files}
    paths = sorted(by_path, key=lambda path: (path.count("/"), not path.endswith(".safetensors")))
    named = with_names(Found(Path(path), path) for path in paths)
    return {name: by_path[found.public_path] for name, found in named.items()}


def _checkpoint_info(
    name: str, file: str, classes: NodeClasses, config: ServiceConfig
) -> ModelInfo:
    is_flow = families.family_of_name(name).denoiser != "unet"
    schedule = "sgm_uniform" if families.DISTILLED_NAME.search(name) else "normal"
    sampler = "LCM" if families.LCM_NAME.search(name) else "Euler"
    info = remote_model_info(name, config)._replace(
        path=public_path(file),
        is_flow=is_flow,
        fallback_sampling=(sampler, "simple" if is_flow else schedule),
    )
    if not (info.takes_negative or classes.has("FluxGuidance")):
        return with_lacks(info, ["the node FluxGuidance"])
    return info
