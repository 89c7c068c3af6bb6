"""What one ComfyUI server can draw: its checkpoints, and the workflows for which it has all."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from amco_ray.pictures.picture import Size
from amco_ray.service.comfy.node_classes import NodeClasses
from amco_ray.service.comfy.parts import ServerChoices
from amco_ray.service.comfy.server import ComfyServer
from amco_ray.service.comfy.workflows.filling import graph_to_check
from amco_ray.service.comfy.workflows.workflow import Workflow
from amco_ray.service.config import ServiceConfig
from amco_ray.service.profiles import ModelInfo, WorkflowInfo
from amco_ray.service.worker.backends.remote.comfy.workflow_folder import WorkflowFile
from amco_ray.service.worker.backends.remote.model_info import remote_model_info
from amco_ray.service.worker.library import families
from amco_ray.service.worker.library.finding import Found, with_names
from amco_ray.service.worker.sendable import sendable_text

_SHOWN_LACKS = 12
_USUAL_WORKFLOW_SIZE = (1024, 1024)


class ComfyInventory(NamedTuple):
    """The result of one look at a server and at the workflows' folder."""

    choices: ServerChoices = ServerChoices()
    workflows: Mapping[str, Workflow] = {}
    """Those that it can run, with their files named as it names them."""
    models: dict[str, ModelInfo] = {}  # noqa: RUF012
    """Its checkpoints, and all the workflows."""


def take_inventory(
    server: ComfyServer, workflow_files: Mapping[str, WorkflowFile], config: ServiceConfig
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
    for name, saved in workflow_files.items():
        if not saved.workflow:  # it may be only a checkpoint's preview, and takes no name from that
            info = ModelInfo(saved.public_path, "workflow", problem=saved.problem)
            models[saved.public_path if name in checkpoints else name] = info
            continue
        models[name] = _workflow_info(name, saved, saved.workflow, config)
        if lacks := classes.lacks(graph_to_check(saved.workflow)):
            models[name] = _lacking(models[name], lacks)
        else:
            workflows[name] = replace(saved.workflow, graph=classes.respelt(saved.workflow.graph))
    return ComfyInventory(choices, workflows, models)


def _lacking(info: ModelInfo, lacks: list[str]) -> ModelInfo:
    more = [f"{len(lacks) - _SHOWN_LACKS} more"] if len(lacks) > _SHOWN_LACKS else []
    problem = f"its server lacks {', '.join([*lacks[:_SHOWN_LACKS], *more])}"
    return info._replace(problem=problem, problem_may_pass=True)


def public_path(file: str) -> str:
    return sendable_text(file).replace("\\", "/")


def _by_name(files: Iterable[str], missing_ending: str = "") -> dict[str, str]:
    """Under the names that a folder of the same files would give them."""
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
        return _lacking(info, ["the node FluxGuidance"])
    return info


def _workflow_info(
    name: str, file: WorkflowFile, workflow: Workflow, config: ServiceConfig
) -> ModelInfo:
    """Its defaults are its own, and the service's do not change them, but `model_settings` does."""
    settings = {setting for setting, places in workflow.inputs.items() if places}
    if workflow.inputs["width"] or workflow.needs_picture:
        settings.add("size")
    if workflow.can_start_from_picture:
        settings |= {"image", "strength"}
    settings |= {key for key, link in (("loras", workflow.model), ("vae", workflow.vae)) if link}
    overrides: dict[str, Any] = {}
    if own_settings := config.model_settings.get(name):
        overrides = own_settings.model_dump(include=settings, exclude_none=True)

    size = workflow.own_size or _guessed_size(workflow, config)
    has_fine_grid = any(
        workflow.graph.nodes[place.node].class_type == "EmptyLatentImage"
        for place in workflow.inputs["width"]
    )
    own_values: dict[str, Any] = {
        "size": workflow.own_size,
        "steps": int(workflow.own_number("steps") or 0) or None,
        "guidance_scale": workflow.own_number("guidance_scale"),
    }
    info = ModelInfo(
        path=file.public_path,
        family="workflow",
        size=size,
        size_is_guessed=True,
        grid=8 if has_fine_grid or size[0] % 16 or size[1] % 16 else 16,
        takes_negative="negative_prompt" in settings,
        takes_clip_skip="clip_skip" in settings,
        workflow=WorkflowInfo(
            settings=tuple(sorted(settings)),
            needs_picture=workflow.needs_picture,
            overridden=tuple(overrides),
            unknown=tuple(setting for setting, value in own_values.items() if value is None),
            has_built_in_guidance=workflow.has_built_in_guidance,
            version=hash(file.stamp),
        ),
    )
    known = {setting: value for setting, value in own_values.items() if value is not None}
    return info._replace(**known | overrides)


def _guessed_size(workflow: Workflow, config: ServiceConfig) -> Size:
    """For one that has no size of its own. The crops around a mask are drawn at this."""
    loader = workflow.graph.nodes[workflow.model.node] if workflow.model else None
    checkpoint = loader.inputs.get("ckpt_name") if loader else None
    if not isinstance(checkpoint, str):
        return _USUAL_WORKFLOW_SIZE
    return remote_model_info(Path(public_path(checkpoint)).stem, config).size
