"""Finding where a request's settings go in a workflow, by following links from its samplers.

A setting goes to the first sampler, and to each later one that had the same value. So a refiner
follows the base model's seed, and a second pass with a seed of its own keeps that.
"""

import re
from collections.abc import Callable, Iterable, Sequence

from amco_ray.errors import UserError
from amco_ray.service.comfy.graph import Graph, Input, Link, is_file_name
from amco_ray.service.comfy.workflows import tracing
from amco_ray.service.comfy.workflows.output import bypass_savers, find_output
from amco_ray.service.comfy.workflows.sidecar import Sidecar
from amco_ray.service.comfy.workflows.tracing import Side, first_input, source_of, value_of
from amco_ray.service.comfy.workflows.workflow import Workflow

_LOADS_PICTURE = re.compile(r"load.?image", re.IGNORECASE)
_LOADS_MASK = "LoadImageMask"
_MASK_OUTPUT = 1  # of a node that loads a picture
_STEP_MARKS = ("start_at_step", "end_at_step", "step")
_TITLED_PROMPT = re.compile(r"prompt", re.IGNORECASE)
_TITLED_OTHERWISE = re.compile(r"system|prefix|suffix|template|style|instruction", re.IGNORECASE)
_SHOWN_CHOICES = 6


def find_workflow(graph: Graph, sidecar: Sidecar, sidecar_name: str) -> Workflow:
    """Raises UserError. If something is in doubt, that says what to write in the sidecar."""
    graph = graph.copy()
    bypass_savers(graph)
    output = find_output(graph, sidecar.output, sidecar_name)
    return _Finder(graph.needed_for(output.node), sidecar, sidecar_name).workflow(output)


class _Finder:
    """One search of a graph that holds only what its picture needs."""

    def __init__(self, graph: Graph, sidecar: Sidecar, sidecar_name: str) -> None:
        self._graph = graph
        self._sidecar_name = sidecar_name
        self._found = sidecar.inputs_in(graph)
        self._samplers = [node_id for node_id, node in graph.nodes.items() if node.is_sampler]
        self._first_sampler = next(iter(self._samplers), None)

    def workflow(self, output: Link) -> Workflow:
        searches: dict[str, Callable[[], Iterable[Input]]] = {
            "image": self._picture,
            "prompt": self._prompt,
            "negative_prompt": self._negative_prompt,
            "seed": self._seed,
            "steps": lambda: self._sampler_setting("steps"),
            "guidance_scale": self._guidance,
            "sampler": lambda: self._sampler_setting("sampler_name"),
            "scheduler": lambda: self._sampler_setting("scheduler"),
            "strength": self._strength,
            "clip_skip": lambda: self._inputs_named("stop_at_clip_layer"),
            "width": lambda: self._side_of_size("width"),
            "height": lambda: self._side_of_size("height"),
        }
        for setting, search in searches.items():
            if setting not in self._found:
                self._found[setting] = tuple(dict.fromkeys(search()))
        if bool(self._found["width"]) != bool(self._found["height"]):
            raise UserError(f"{self._sidecar_name} must name both width and height, or neither")

        graph, first = self._graph, self._first_sampler
        decoders = [each for each in reversed(graph.nodes) if "samples" in graph.nodes[each].links]
        parts = tracing.sampler_parts(graph, first) if first else []
        encoders = tracing.conditioning_path(graph, first, "positive") if first else []
        return Workflow(
            graph=graph,
            output=output,
            inputs=self._found,
            first_sampler=first,
            step_marks=self._step_marks(),
            later_sizes=self._later_sizes(),
            batch_sizes=self._batch_sizes(),
            masks=self._masks(),
            starts_from_picture=self._starts_from_picture(),
            model=tracing.loader_link(graph, parts, "model"),
            clip=tracing.loader_link(graph, encoders, "clip"),
            vae=tracing.loader_link(graph, decoders, "vae"),
        )

    def _doubt(self, setting: str, problem: str, choices: Sequence[Input]) -> UserError:
        """It quotes no value, since callers see it, and the workflow is the operator's."""
        listed = ", ".join(
            f"{place} in {self._graph.describe(place.node)}" for place in choices[:_SHOWN_CHOICES]
        )
        example = choices[0] if choices else "NODE.INPUT"
        return UserError(
            f"{problem}{': ' if listed else ''}{listed}. In {self._sidecar_name}, write a line "
            f"like '{setting}: {example}', with commas between several, or '{setting}: none'"
        )

    def _inputs_named(self, *names: str) -> list[Input]:
        return [place for place, _ in self._graph.inputs() if place.name in names]

    def _like_the_first(self, places: Iterable[Input | None]) -> list[Input]:
        """Where the first of these is written, and any others that have its value."""
        sources = [source_of(self._graph, place) for place in places if place]
        return [each for each in sources if self._graph.get(each) == self._graph.get(sources[0])]

    # The samplers' own settings.

    def _sampler_input(self, sampler: str, *names: str) -> Input | None:
        return first_input(self._graph, tracing.sampler_parts(self._graph, sampler), *names)

    def _sampler_setting(self, *names: str) -> list[Input]:
        return self._like_the_first(self._sampler_input(each, *names) for each in self._samplers)

    def _seed(self) -> list[Input]:
        """A node that calls a hosted model has a seed, and is no sampler."""
        seeds = self._sampler_setting("seed", "noise_seed")
        return seeds or self._like_the_first(self._inputs_named("seed", "noise_seed"))

    def _guidance(self) -> list[Input]:
        """A model with guidance built in takes it with its prompt, and its CFG stays as it is."""
        paths = [tracing.conditioning_path(self._graph, s, "positive") for s in self._samplers]
        built_in = self._like_the_first(first_input(self._graph, p, "guidance") for p in paths)
        return built_in or self._sampler_setting("cfg", "cfg_conds")

    def _strength(self) -> list[Input]:
        """Not where a picture only guides a latent that starts empty, as with ControlNet."""
        if not self._first_sampler or (self._found["image"] and not self._starts_from_picture()):
            return []
        return self._like_the_first([self._sampler_input(self._first_sampler, "denoise")])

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
            if isinstance(graph.get(mark), int) and mark not in self._found["steps"]
        )

    # Prompts.

    def _prompt(self) -> list[Input]:
        if self._samplers:
            encoders = self._encoders("positive")
        else:
            encoders = [[place] for place in self._inputs_named("prompt")]
        if not encoders and self._samplers:
            all_texts = [
                place
                for node_id in self._graph.nodes
                for place in tracing.encoder_texts(self._graph, node_id, "positive")
            ]
            if all_texts or not self._found["image"]:
                raise self._doubt("prompt", "no text was found that leads to a sampler", all_texts)
        written = [self._written(encoder) for encoder in encoders]
        if None in written or len({self._texts(places or []) for places in written}) > 1:
            choices = [
                text
                for encoder in encoders
                for place in encoder
                for text in tracing.written_texts(self._graph, place)
            ]
            problem = "its prompt could be any of several texts"
            raise self._doubt("prompt", problem, list(dict.fromkeys(choices)))
        return [place for places in written for place in places or []]

    def _negative_prompt(self) -> list[Input]:
        """Few requests name one, so a doubt about it does not keep the workflow from being used."""
        positive = {place for encoder in self._encoders("positive") for place in encoder}
        written = [
            places
            for encoder in self._encoders("negative")
            if not positive.issuperset(encoder) and (places := self._written(encoder))
        ]
        return [
            place
            for places in written
            for place in places
            if self._texts(places) == self._texts(written[0]) and place not in self._found["prompt"]
        ]

    def _encoders(self, side: Side) -> list[list[Input]]:
        """The text inputs of each node that encodes that side's prompt, for any sampler."""
        paths = [tracing.conditioning_path(self._graph, each, side) for each in self._samplers]
        nodes = dict.fromkeys(node_id for path in paths for node_id in path)
        return [
            texts for each in nodes if (texts := tracing.encoder_texts(self._graph, each, side))
        ]

    def _written(self, encoder: list[Input]) -> list[Input] | None:
        """Where one encoder's texts are written. None if that is in doubt.

        A text that is left empty beside another, as Flux's CLIP text often is, stays empty.
        """
        written = []
        for place in encoder:
            texts = tracing.written_texts(self._graph, place)
            if len(texts) > 1:
                texts = [text for text in texts if self._is_titled_prompt(text.node)]
            if len(texts) != 1:
                return None
            written += texts
        return [place for place in written if self._graph.get(place) != ""] or written

    def _is_titled_prompt(self, node_id: str) -> bool:
        title = self._graph.nodes[node_id].title
        return bool(_TITLED_PROMPT.search(title)) and not _TITLED_OTHERWISE.search(title)

    def _texts(self, places: Iterable[Input]) -> frozenset[str]:
        return frozenset(str(self._graph.get(place)).strip() for place in places)

    # Sizes.

    def _sized_nodes(self) -> list[str]:
        nodes = self._graph.nodes
        return [each for each, node in nodes.items() if {"width", "height"} <= node.inputs.keys()]

    def _size_at(self, node_id: str, prefix: str = "") -> list[object]:
        places = [Input(node_id, prefix + side) for side in ("width", "height")]
        return [value_of(self._graph, place) for place in places]

    def _empty_latent(self) -> str | None:
        """The node that sets the first size. With no sampler, that is the first to have one."""
        sized = self._sized_nodes()
        if not self._first_sampler:
            return None if self._found["image"] else next(iter(sized), None)
        origin = tracing.latent_path(self._graph, self._first_sampler)[-1]
        return origin if origin in sized else None

    def _side_of_size(self, side: str) -> list[Input]:
        """Schedulers, shifts and SDXL's encoders are told the size too.

        These are never traced to a source, since a square's two sides may share one.
        """
        if not (latent := self._empty_latent()):
            return []
        places = [Input(latent, side)]
        for node_id in self._sized_nodes():
            inputs = self._graph.nodes[node_id].inputs
            for prefix in ("", "target_"):
                has_size = f"{prefix}width" in inputs and f"{prefix}height" in inputs
                if has_size and self._size_at(node_id, prefix) == self._size_at(latent):
                    places.append(Input(node_id, prefix + side))
        return places

    def _later_sizes(self) -> tuple[str, ...]:
        first_sizes = {place.node for place in self._found["width"]}
        return tuple(
            node_id
            for node_id in self._sized_nodes()
            if node_id not in first_sizes
            and self._first_sampler in self._graph.ancestors(node_id)
            and all(isinstance(side, int) for side in self._size_at(node_id))
        )

    def _batch_sizes(self) -> tuple[Input, ...]:
        """A graph that picks one latent from its batch needs all of that batch."""
        if not self._first_sampler or self._inputs_named("batch_index"):
            return ()
        path = tracing.latent_path(self._graph, self._first_sampler)[1:]
        places = [first_input(self._graph, [each], "batch_size", "amount") for each in path]
        return tuple(place for place in places if place)

    # The input picture.

    def _picture(self) -> list[Input]:
        loaders = [
            place
            for place in self._inputs_named("image")
            if _LOADS_PICTURE.search(class_type := self._graph.nodes[place.node].class_type)
            and class_type != _LOADS_MASK
            and (is_file_name(self._graph.get(place)) or class_type == "LoadImage")
        ]
        if len(self._texts(loaders)) > 1:
            problem = "it loads several pictures, and a request's can replace any of them"
            raise self._doubt("image", problem, loaders)
        return loaders

    def _masks(self) -> tuple[Input, ...]:
        if not self._found["image"]:
            return ()
        links = [Link(place.node, _MASK_OUTPUT) for place in self._found["image"]]
        loaders = [each for each, n in self._graph.nodes.items() if n.class_type == _LOADS_MASK]
        if len(loaders) == 1:
            links.append(Link(loaders[0]))
        return tuple(place for link in links for place in self._graph.users_of(link))

    def _starts_from_picture(self) -> bool:
        if not self._first_sampler or self._empty_latent():
            return False
        origin = tracing.latent_path(self._graph, self._first_sampler)[-1]
        return any(place.node in self._graph.ancestors(origin) for place in self._found["image"])
