"""Telling a prompt's loads from its drawing, by the times of its events."""

import itertools
import statistics
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

from amco_ray.service.comfy.graph import Graph, Node

if TYPE_CHECKING:  # every worker imports this file, and few need a websocket
    from amco_ray.service.comfy.events import Event

_Span = tuple[float, float]
"""When a node began and ended."""


class PromptTimes(NamedTuple):
    """The parts of one prompt's time on a server that were not drawing."""

    waited_s: float
    """The time behind other people's prompts, and in loads that were not its model's."""
    model_s: float | None
    """Its model's load, or None if that was in memory."""
    loras_s: tuple[float, ...]
    is_typical: bool
    """Whether its time predicts the next one's. It does not if it was cached, or ran twice."""


def combined_times(times: Sequence[PromptTimes]) -> PromptTimes | None:
    """The times of a batch's prompts together, or None if there were none."""
    if not times:
        return None
    return PromptTimes(
        waited_s=sum(part.waited_s for part in times),
        model_s=sum(part.model_s or 0.0 for part in times) or None,
        loras_s=tuple(lora_s for part in times for lora_s in part.loras_s),
        is_typical=all(part.is_typical for part in times),
    )


class PromptTimer:
    """Notes when each of a prompt's nodes ran, and when each of its samplers ended a step."""

    def __init__(self, graph: Graph, result_node: str, sent_at: float) -> None:
        """`result_node` is the one that makes the finished picture."""
        self._graph = graph
        self._samplers = [node_id for node_id, node in graph.nodes.items() if node.is_sampler]
        self._result_node = result_node
        self._sent_at = sent_at
        self.is_repeat = False
        """Whether an earlier try at the same picture was lost, or this one's events were."""
        self.follows_others = False
        """Whether other people's prompts may have run since our last."""
        self._started_at: float | None = None
        self._cached: set[str] = set()
        self._node_starts: list[tuple[str | None, float]] = []  # the last has no node
        self._step_ends: dict[str, list[tuple[int, float]]] = {}
        self._shares: dict[str, float] = {}

    @property
    def has_started(self) -> bool:
        return self._started_at is not None

    @property
    def share_done(self) -> float:
        """The share of the steps that are done, among the samplers that are not cached."""
        return sum(self._shares.values()) / max(1, len(set(self._samplers) - self._cached))

    def note(self, event: "Event") -> None:
        match event.kind, event.data:
            case "execution_start", _:
                self._started_at = event.at
            case "execution_cached", {"nodes": list(node_ids)}:
                self._cached = set(map(str, node_ids))
            case "executing", {"node": str() | None as node_id}:
                self._node_starts.append((node_id, event.at))
            case "progress", {"node": node_id, "value": int(step), "max": int(steps)}:
                if node_id in self._samplers and 0 < step <= steps:
                    self._step_ends.setdefault(node_id, []).append((step, event.at))
                    self._shares[node_id] = step / steps

    def times(
        self, is_switch: bool, lora_nodes: Collection[str], may_be_displaced: bool = False
    ) -> PromptTimes:
        """Split up the prompt's time, once it has ended.

        `is_switch` says that the last prompt had another model. The server must then move this one
        to its device, even if its loader is cached. With `may_be_displaced` it may have to as well,
        as after a prompt that failed or was cancelled.
        """
        started_at = self._started_at or self._sent_at
        spans = {
            node_id: (start, end)
            for (node_id, start), (_, end) in itertools.pairwise(self._node_starts)
            if node_id in self._graph.nodes and node_id
        }
        loras = [span for node_id, span in spans.items() if node_id in lora_nodes]
        loader_nodes = {
            node_id
            for node_id, node in self._graph.nodes.items()
            if node.loads_weights and node_id not in lora_nodes
        }
        loaders = [span for node_id, span in spans.items() if node_id in loader_nodes]
        was_cached = self._was_cached(spans)
        waited_s = max(0.0, started_at - self._sent_at)
        model_s = None
        may_have_moved = is_switch or may_be_displaced or self.follows_others
        if loaders or (may_have_moved and not was_cached):
            load_s = self._load_s(spans, loaders, lora_nodes, started_at)
            if is_switch or (loaders and not loader_nodes & self._cached):
                model_s = load_s
            else:  # only a part was loaded, such as a VAE, or perhaps nothing
                waited_s += load_s
        return PromptTimes(
            waited_s=waited_s,
            model_s=model_s,
            loras_s=tuple(end - start for start, end in loras),
            is_typical=not (was_cached or self.is_repeat),
        )

    def _load_s(
        self,
        spans: dict[str, _Span],
        loaders: list[_Span],
        lora_nodes: Collection[str],
        started_at: float,
    ) -> float:
        """The time before the drawing began, less the nodes that load no model.

        Loaders that ran after that moment, as a VAE's may, count too.
        """
        drawing_at = self._drawing_began_at(spans) or started_at
        load_s = drawing_at - started_at
        load_s += sum(end - start for start, end in loaders if start >= drawing_at)
        other_nodes = [
            span
            for node_id, span in spans.items()
            if node_id in lora_nodes or not _may_load_a_model(self._graph.nodes[node_id])
        ]
        return load_s - sum(end - start for start, end in other_nodes if start < drawing_at)

    def _was_cached(self, run_nodes: Collection[str]) -> bool:
        """Whether any of the drawing came from the server's cache.

        A sampler that neither ran nor was cached is behind a switch that is off.
        """
        main_nodes = self._samplers or [self._result_node]
        has_drawn = any(node_id in run_nodes for node_id in main_nodes)
        return not has_drawn or not self._cached.isdisjoint(main_nodes)

    def _drawing_began_at(self, spans: dict[str, _Span]) -> float | None:
        """When the first step would have begun, had it been as quick as the later ones.

        Weights reach the device only as they are first used, which lengthens the first step.
        """
        if not (sampler := next((node_id for node_id in spans if node_id in self._samplers), None)):
            return None
        sampler_started_at = spans[sampler][0]
        step_ends = self._step_ends.get(sampler, [])
        steps_s = [  # a newer server leaves out steps that follow each other quickly
            (later_at - at) / (later_step - step)
            for (step, at), (later_step, later_at) in itertools.pairwise(step_ends)
            if later_step > step
        ]
        if not steps_s:
            return sampler_started_at
        first_step, first_at = step_ends[0]
        return max(sampler_started_at, first_at - first_step * statistics.median(steps_s))


def _may_load_a_model(node: Node) -> bool:
    """Encoders move their weights to the device. Any other slow node is slow every time."""
    return node.loads_weights or node.is_sampler or "Encode" in node.class_type
