"""Finding where a request's settings go in a workflow, by following links from its samplers.

A setting goes to the first sampler, and to each later one that had the same value. So a refiner
follows the base model's seed, and a second pass with a seed of its own keeps that.
"""

import re
from collections.abc import Callable, Iterable, Sequence

from amco_ray.errors import UserError
from amco_ray.service.comfy.graph import Graph, Input, Link, is_file_name
from amco_ray.service.comfy.workflows import prompts, sizes, tracing
from amco_ray.service.comfy.workflows.output import bypass_savers, find_output
from amco_ray.service.comfy.workflows.sidecar import Doubt, Sidecar
from amco_ray.service.comfy.workflows.switches import bypass_switches
from amco_ray.service.comfy.workflows.tracing import first_input, inputs_named, source_of, value_of
from amco_ray.service.comfy.workflows.workflow import Workflow

_LOADS_PICTURE = re.compile(r"load.?image", re.IGNORECASE)
_LOADS_MASK = "LoadImageMask"
_MASK_OUTPUT = 1  # of a node that loads a picture
_SEEDS = ("seed", "noise_seed")
_STEP_MARKS = ("start_at_step", "end_at_step", "step")


def find_workflow(graph: Graph, sidecar: Sidecar, sidecar_name: str) -> Workflow:
    """Find a graph's output, and the inputs for each setting.

    Raises UserError. If something is in doubt, the message says what to write in the sidecar.
    """
    graph = graph.copy()
    bypass_savers(graph)
    output = find_output(graph, sidecar.output, sidecar_name)
    graph = graph.needed_for(output.node)
    output = bypass_switches(graph, output)
    graph = graph.needed_for(output.node)
    try:
        workflow = _Finder(graph, sidecar).workflow(output)
    except Doubt as doubt:
        raise UserError(doubt.explain(graph, sidecar_name)) from None
    if bool(workflow.inputs["width"]) != bool(workflow.inputs["height"]):
        raise UserError(f"{sidecar_name} must name both width and height, or neither")
    return workflow


class _Finder:
    """One search of a graph that holds only what its picture needs."""

    def __init__(self, graph: Graph, sidecar: Sidecar) -> None:
        self._graph = graph
        self._found = sidecar.inputs_in(graph)
        samplers = tracing.samplers_in(graph)
        self._samplers = [sampler for sampler in samplers if self._draws(sampler)] or samplers
        self._first_sampler = next(iter(self._samplers), None)

    def workflow(self, output: Link) -> Workflow:
        graph = self._graph
        found = self._found
        samplers = self._samplers
        first = self._first_sampler
        searches: dict[str, Callable[[], Iterable[Input]]] = {
            "image": self._picture,
            "prompt": lambda: prompts.find_prompt(graph, samplers, bool(found["image"])),
            "negative_prompt": lambda: prompts.find_negative_prompt(
                graph, samplers, found["prompt"]
            ),
            "seed": self._seed,
            "steps": lambda: self._sampler_setting("steps"),
            "guidance_scale": self._guidance,
            "sampler": lambda: self._sampler_setting("sampler_name"),
            "scheduler": lambda: self._sampler_setting("scheduler"),
            "strength": self._strength,
            "clip_skip": lambda: inputs_named(graph, "stop_at_clip_layer"),
            "width": lambda: (width for width, _ in self._sizes()),
            "height": lambda: (height for _, height in self._sizes()),
        }
        for setting, search in searches.items():
            if setting not in found:
                found[setting] = tuple(dict.fromkeys(search()))

        parts = tracing.sampler_parts(graph, first) if first else []
        encoders = tracing.conditioning_path(graph, first, "positive") if first else []
        return Workflow(
            graph=graph,
            output=output,
            inputs=found,
            first_sampler=first,
            step_marks=self._step_marks(),
            later_sizes=sizes.find_later_sizes(graph, samplers, found["width"]),
            batch_sizes=sizes.find_batch_sizes(graph, first),
            masks=self._masks(),
            starts_from_picture=self._starts_from_picture(),
            model=tracing.loader_link(graph, parts, "model"),
            clip=tracing.loader_link(graph, encoders, "clip"),
            vae=tracing.loader_link(graph, self._decoders(), "vae"),
        )

    def _draws(self, sampler: str) -> bool:
        """Whether a sampler draws.

        One with neither seed nor prompt only makes a depth map or the like.
        """
        has_seed = self._sampler_input(sampler, *_SEEDS)
        return bool(has_seed or prompts.encoders_of(self._graph, [sampler], "positive"))

    def _decoders(self) -> list[str]:
        """The nodes that decode the first sampler's latent. A later stage may have another VAE."""
        return [
            node_id
            for node_id, node in self._graph.nodes.items()
            if "samples" in node.links
            and self._first_sampler in tracing.latent_path(self._graph, node_id)
        ]

    def _sizes(self) -> list[sizes.SizeInputs]:
        return sizes.find_sizes(self._graph, self._first_sampler, bool(self._found["image"]))

    # The samplers' own settings.

    def _sources_equal_to_first(self, places: Sequence[Input | None]) -> list[Input]:
        """Where these inputs' values are written, for the first and any others with its value."""
        if not (places and places[0]):
            return []
        sources = [source_of(self._graph, place) for place in places if place]
        return [
            source for source in sources if self._graph.get(source) == self._graph.get(sources[0])
        ]

    def _sampler_input(self, sampler: str, *names: str) -> Input | None:
        return first_input(self._graph, tracing.sampler_parts(self._graph, sampler), *names)

    def _sampler_setting(self, *names: str) -> list[Input]:
        return self._sources_equal_to_first(
            [self._sampler_input(sampler, *names) for sampler in self._samplers]
        )

    def _seed(self) -> list[Input]:
        """The samplers' seed, or else the graph's last seed.

        A hosted model comes after a node that writes its prompt, which may have a seed too.
        """
        others = inputs_named(self._graph, *_SEEDS)
        return self._sampler_setting(*_SEEDS) or self._sources_equal_to_first(others[::-1])

    def _guidance(self) -> list[Input]:
        """The inputs for the guidance scale.

        A model with guidance built in takes it with its prompt, and runs with a CFG of 1.
        """
        graph = self._graph
        paths = [
            tracing.conditioning_path(graph, sampler, "positive") for sampler in self._samplers
        ]
        built_in = self._sources_equal_to_first(
            [first_input(graph, path, "guidance") for path in paths]
        )
        cfg = self._sampler_setting("cfg", "cfg_conds")
        saved_cfg = value_of(graph, cfg[0]) if cfg else None
        uses_cfg = isinstance(saved_cfg, int | float) and saved_cfg > 1
        if built_in and not uses_cfg:
            return built_in
        return cfg

    def _strength(self) -> list[Input]:
        """The first sampler's `denoise`, unless a picture only guides it, as with ControlNet."""
        if not self._first_sampler or (self._found["image"] and not self._starts_from_picture()):
            return []
        # An encoder for edits may make the latent too: an empty one, of its picture's size.
        origin = tracing.latent_path(self._graph, self._first_sampler)[-1]
        encoders = tracing.conditioning_path(self._graph, self._first_sampler, "positive")[1:]
        encodes_picture = "pixels" in self._graph.nodes[origin].links
        if self._found["image"] and origin in encoders and not encodes_picture:
            return []
        return self._sources_equal_to_first([self._sampler_input(self._first_sampler, "denoise")])

    def _step_marks(self) -> tuple[Input, ...]:
        graph = self._graph
        marks = []
        for sampler in self._samplers:
            steps = self._sampler_input(sampler, "steps")
            if steps and {steps, source_of(graph, steps)} & set(self._found["steps"]):
                for part in tracing.sampler_parts(graph, sampler):
                    names = [name for name in _STEP_MARKS if name in graph.nodes[part].inputs]
                    marks += [source_of(graph, Input(part, name)) for name in names]
        return tuple(
            mark
            for mark in dict.fromkeys(marks)
            if isinstance(graph.get(mark), int | float) and mark not in self._found["steps"]
        )

    # The input picture.

    def _picture(self) -> list[Input]:
        loaders = [
            place
            for place in inputs_named(self._graph, "image")
            if _LOADS_PICTURE.search(class_type := self._graph.nodes[place.node].class_type)
            and class_type != _LOADS_MASK
            and (is_file_name(self._graph.get(place)) or class_type == "LoadImage")
        ]
        if len({str(self._graph.get(place)) for place in loaders}) > 1:
            problem = "it loads several pictures, and a request's can replace any of them"
            main = self._latent_sources()
            raise Doubt("image", problem, sorted(loaders, key=lambda place: place.node not in main))
        return loaders

    def _masks(self) -> tuple[Input, ...]:
        """The inputs that take the picture's mask, apart from any that only restore its alpha."""
        if not self._found["image"]:
            return ()
        links = [Link(place.node, _MASK_OUTPUT) for place in self._found["image"]]
        loaders = [
            node_id for node_id, node in self._graph.nodes.items() if node.class_type == _LOADS_MASK
        ]
        if len(loaders) == 1:
            links.append(Link(loaders[0]))
        users = [place for link in links for place in self._graph.users_of(link)]
        return tuple(place for place in users if place.name != "alpha")

    def _starts_from_picture(self) -> bool:
        first = self._first_sampler
        if not first or sizes.first_size(self._graph, first, has_picture=True):
            return False
        return any(place.node in self._latent_sources() for place in self._found["image"])

    def _latent_sources(self) -> frozenset[str]:
        """The nodes from which the first sampler's latent is made."""
        if not self._first_sampler:
            return frozenset()
        return self._graph.ancestors(tracing.latent_path(self._graph, self._first_sampler)[-1])
