"""The graph that draws a request with a saved workflow. It changes only what the request names."""

from typing import Any

from amco_ray.pictures.picture import Size
from amco_ray.service.comfy import parts
from amco_ray.service.comfy.graph import Graph, Input, Link
from amco_ray.service.comfy.parts import BuiltGraph, ServerChoices, Uploads
from amco_ray.service.comfy.prompt_text import plain_text
from amco_ray.service.comfy.sampling import server_sampler, server_schedule
from amco_ray.service.comfy.workflows.tracing import value_of
from amco_ray.service.comfy.workflows.workflow import Workflow
from amco_ray.service.messages import DrawRequest

_GRID = 8


def workflow_graph(
    workflow: Workflow, request: DrawRequest, uploads: Uploads | None, choices: ServerChoices
) -> BuiltGraph:
    """Build the graph for a request of one image, which the workflow must be able to take."""
    filling = _Filling(workflow, request, choices)
    filling.fill(uploads)
    graph = filling.graph.needed_for(workflow.output.node)
    return BuiltGraph(graph, workflow.output, filling.warnings)


def graph_to_check(workflow: Workflow) -> Graph:
    """The graph that a server must be able to run.

    The workflow's input pictures are left out, since every request replaces them.
    """
    graph = workflow.graph.copy()
    _put_uploads(graph, workflow, Uploads("image.png [temp]", "mask.png [temp]"))
    return graph.needed_for(workflow.output.node)


def _put_uploads(graph: Graph, workflow: Workflow, uploads: Uploads) -> None:
    for place in workflow.inputs["image"]:
        graph.set(place, uploads.image)
    for place in workflow.masks:
        assert uploads.mask
        graph.set(place, parts.add_mask(graph, uploads.mask))


class _Filling:
    """A copy of a workflow's graph, as one request's settings go into it."""

    def __init__(self, workflow: Workflow, request: DrawRequest, choices: ServerChoices) -> None:
        self._workflow = workflow
        self._request = request
        self._choices = choices
        self.graph = workflow.graph.copy()
        self.warnings: list[str] = []

    def fill(self, uploads: Uploads | None) -> None:
        workflow = self._workflow
        request = self._request
        self._set("seed", request.seeds[0])
        for place in workflow.batch_sizes:
            self.graph.set(place, 1)
        self._set_prompts()
        self._set_sampling()
        # A workflow with a picture of its own decides what size to give that, unless it is a crop.
        has_size_of_upload = uploads and (uploads.mask or not workflow.needs_picture)
        if self._is_named("size") or has_size_of_upload:
            self._set_size((request.width, request.height))
        if uploads and workflow.needs_picture:
            self._replace_picture(uploads)
        elif uploads:
            self._start_from_picture(uploads)
        self._add_files()

    def _is_named(self, setting: str) -> bool:
        return setting not in (self._request.left_to_workflow or ())

    def _set(self, setting: str, value: Any) -> None:
        for place in self._workflow.inputs[setting]:
            self.graph.set(place, value)

    def _set_prompts(self) -> None:
        """A workflow's prompts are in ComfyUI's language, so a request's are not translated."""
        request = self._request
        prompts = {"prompt": request.prompt, "negative_prompt": request.negative_prompt}
        for setting, text in prompts.items():
            if text:
                self._set(setting, plain_text(text) if request.prompt_syntax == "plain" else text)

    def _set_sampling(self) -> None:
        request = self._request
        choices = self._choices
        if self._is_named("steps"):
            self._set_steps(request.steps)
        if self._is_named("guidance_scale"):
            minimum = 0.0 if self._workflow.has_built_in_guidance else 1.0  # a CFG of 1 is none
            self._set("guidance_scale", max(request.guidance_scale, minimum))
        if request.sampler:
            self._set("sampler", server_sampler(request.sampler, choices, self.warnings))
        if request.scheduler:
            self._set("scheduler", server_schedule(request.scheduler, choices, self.warnings))
        if request.clip_skip:
            self._set("clip_skip", -request.clip_skip)

    def _set_steps(self, steps: int) -> None:
        """Set the steps.

        Each sampler keeps its share, and at least one step if there are enough.
        """
        self._set("steps", steps)
        if not (saved_steps := self._workflow.saved_number("steps")):
            return
        for place in self._workflow.step_marks:
            mark = self._workflow.graph.get(place)
            if mark >= saved_steps:
                self.graph.set(place, max(mark, steps))
            elif mark > 0:
                self.graph.set(place, max(1, min(round(mark * steps / saved_steps), steps - 1)))

    def _set_size(self, size: Size) -> None:
        """Set the size. A later pass that has a size of its own is scaled by the same factor."""
        self._set("width", size[0])
        self._set("height", size[1])
        saved_size = self._workflow.saved_size
        if not saved_size or saved_size == size:
            return
        for node_id in self._workflow.later_sizes:
            for name, side, saved_side in zip(("width", "height"), size, saved_size, strict=True):
                later_side = value_of(self._workflow.graph, Input(node_id, name))
                scaled = round(later_side * side / saved_side / _GRID) * _GRID
                self.graph.set(Input(node_id, name), scaled)

    def _replace_picture(self, uploads: Uploads) -> None:
        workflow = self._workflow
        _put_uploads(self.graph, workflow, uploads)
        if self._is_named("strength"):
            self._set("strength", self._request.strength)
        if uploads.mask and not workflow.masks and workflow.starts_from_picture:
            self._mask_latent(uploads.mask)

    def _start_from_picture(self, uploads: Uploads) -> None:
        """Replace the empty latent with a picture.

        Only the last `strength` of the steps then run.
        """
        graph = self.graph
        workflow = self._workflow
        request = self._request
        assert workflow.first_sampler
        picture = parts.add_picture(graph, uploads.image)
        latent = graph.add("amco-encode", "VAEEncode", pixels=picture, vae=workflow.vae)
        graph.set(Input(workflow.first_sampler, "latent_image"), latent)
        if uploads.mask:
            self._mask_latent(uploads.mask)
        steps_run = int(request.steps * request.strength)
        if workflow.inputs["strength"]:
            self._set("strength", request.strength)
            if workflow.saved_number("steps") or self._is_named("steps"):
                self._set_steps(steps_run)
        else:
            sigmas = Input(workflow.first_sampler, "sigmas")
            skipped = request.steps - steps_run
            split = graph.add("amco-split", "SplitSigmas", sigmas=graph.get(sigmas), step=skipped)
            graph.set(sigmas, Link(split.node, 1))

    def _mask_latent(self, mask_name: str) -> None:
        """Have the first sampler redraw only what is masked.

        A detailer takes no latent, and so gets no mask. It redraws the whole crop, of which only
        the masked part is kept.
        """
        assert self._workflow.first_sampler
        graph = self.graph
        latent = Input(self._workflow.first_sampler, "latent_image")
        if latent.name not in graph.nodes[latent.node].inputs:
            return
        mask = parts.add_mask(graph, mask_name)
        masked = graph.add(
            "amco-masked", "SetLatentNoiseMask", samples=graph.get(latent), mask=mask
        )
        graph.set(latent, masked)

    def _add_files(self) -> None:
        """Add the request's LoRAs before the workflow's. Its VAE replaces the workflow's."""
        graph = self.graph
        workflow = self._workflow
        request = self._request
        if request.vae and workflow.vae:
            users = graph.users_of(workflow.vae)
            self._connect(users, parts.add_vae(graph, request.vae, self._choices))
        if request.loras and workflow.model:
            model_users = graph.users_of(workflow.model)
            clip_users = graph.users_of(workflow.clip) if workflow.clip else []
            model, clip = parts.add_loras(
                graph, workflow.model, workflow.clip, request.loras, self._choices
            )
            self._connect(model_users, model)
            self._connect(clip_users, clip)

    def _connect(self, places: list[Input], link: Link | None) -> None:
        for place in places:
            self.graph.set(place, link)
