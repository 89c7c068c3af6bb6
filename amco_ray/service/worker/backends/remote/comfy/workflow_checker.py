"""Checking saved workflows against one server, and describing each as a model."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from amco_ray.pictures.picture import Size
from amco_ray.service.comfy.node_classes import MenusByClass, NodeClasses, listed_lacks
from amco_ray.service.comfy.workflows.filling import graph_to_check
from amco_ray.service.comfy.workflows.workflow import Workflow
from amco_ray.service.config import ServiceConfig
from amco_ray.service.profiles import ModelInfo, WorkflowInfo
from amco_ray.service.worker.backends.remote.comfy.workflow_folder import WorkflowFile
from amco_ray.service.worker.backends.remote.model_info import public_path, remote_model_info
from amco_ray.service.worker.library.finding import FileStamp

_USUAL_WORKFLOW_SIZE = (1024, 1024)


class CheckedWorkflow(NamedTuple):
    """What a check of one workflow found, and the file and the menus that it found that from."""

    info: ModelInfo
    runnable: Workflow | None
    """The workflow with its files as the server spells them, or None if the server lacks any."""
    stamp: FileStamp
    menus: MenusByClass


class WorkflowChecker:
    """Finds out which workflows one server can run.

    A workflow is checked again only if its file has changed, or the menus of one of its classes.
    """

    def __init__(self, classes: NodeClasses, config: ServiceConfig) -> None:
        self._classes = classes
        self._config = config
        self._checked: dict[str, CheckedWorkflow] = {}

    def check(self, files: Mapping[str, WorkflowFile]) -> Mapping[str, CheckedWorkflow]:
        """The result for each file that holds a workflow, by its name as a model."""
        checked = {}
        for name, file in files.items():
            earlier = self._checked.get(name)
            if earlier and self._still_holds(earlier, file):
                checked[name] = earlier
            elif file.workflow:
                checked[name] = self._check_one(name, file, file.workflow)
        self._checked = checked
        return checked

    def _still_holds(self, earlier: CheckedWorkflow, file: WorkflowFile) -> bool:
        if earlier.stamp != file.stamp:
            return False
        return earlier.menus == self._classes.menus_by_class(earlier.menus.keys())

    def _check_one(self, name: str, file: WorkflowFile, workflow: Workflow) -> CheckedWorkflow:
        needed = graph_to_check(workflow)
        nodes = [*needed.nodes.values(), *workflow.graph.nodes.values()]
        menus = self._classes.menus_by_class(dict.fromkeys(node.class_type for node in nodes))
        info = _workflow_info(name, file, workflow, self._config)
        runnable = None
        if lacks := self._classes.lacks(needed, menus):
            info = with_lacks(info, lacks)
        else:
            runnable = replace(workflow, graph=self._classes.respelt(workflow.graph, menus))
        return CheckedWorkflow(info=info, runnable=runnable, stamp=file.stamp, menus=menus)


def with_lacks(info: ModelInfo, lacks: list[str]) -> ModelInfo:
    """The same model, marked as unusable until its server has these things."""
    return info._replace(problem=f"its server lacks {listed_lacks(lacks)}", problem_may_pass=True)


def _workflow_info(
    name: str, file: WorkflowFile, workflow: Workflow, config: ServiceConfig
) -> ModelInfo:
    """A workflow's defaults are the values in its file. Only `model_settings` overrides them."""
    settings = {setting for setting, places in workflow.inputs.items() if places}
    if workflow.inputs["width"] or workflow.needs_picture:
        settings.add("size")
    if workflow.can_start_from_picture:
        settings |= {"image", "strength"}
    if workflow.model:
        settings.add("loras")
    if workflow.vae:
        settings.add("vae")
    overrides: dict[str, Any] = {}
    if model_settings := config.model_settings.get(name):
        overrides = model_settings.model_dump(include=settings, exclude_none=True)

    size = workflow.saved_size or _guessed_size(workflow, config)
    has_fine_grid = any(
        workflow.graph.nodes[place.node].class_type == "EmptyLatentImage"
        for place in workflow.inputs["width"]
    )
    saved_values: dict[str, Any] = {
        "size": workflow.saved_size,
        "steps": int(workflow.saved_number("steps") or 0) or None,
        "guidance_scale": workflow.saved_number("guidance_scale"),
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
            unknown=tuple(setting for setting, value in saved_values.items() if value is None),
            has_built_in_guidance=workflow.has_built_in_guidance,
            version=hash(file.stamp),
        ),
    )
    known = {setting: value for setting, value in saved_values.items() if value is not None}
    return info._replace(**known | overrides)


def _guessed_size(workflow: Workflow, config: ServiceConfig) -> Size:
    """A size for a workflow whose file has none. The crops around a mask are drawn at this."""
    loader = workflow.graph.nodes[workflow.model.node] if workflow.model else None
    checkpoint = loader.inputs.get("ckpt_name") if loader else None
    if not isinstance(checkpoint, str):
        return _USUAL_WORKFLOW_SIZE
    return remote_model_info(Path(public_path(checkpoint)).stem, config).size
