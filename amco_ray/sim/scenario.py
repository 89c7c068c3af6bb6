"""Scenarios: the nodes, the tasks that reach them, and the rules of the queue.

`docs/simulation.md` explains every key.
"""

from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from amco_ray.assets import PRESETS
from amco_ray.core.cost import LinkCost
from amco_ray.errors import UserError
from amco_ray.files.settings import Settings, as_choice, find_settings, read_settings, validate
from amco_ray.sim.quantities import PerNode, PositiveRange, Range, count_nodes
from amco_ray.sim.service_log import columns_from_log, is_log, settings_from_log
from amco_ray.sim.trace import Trace, read_trace

_PAPER_NODES = 5
_ZERO = Range(min=0, max=0)
_TRACE_SUFFIXES = (".csv", ".tsv", ".jsonl", ".parquet")
PRESET_OF_ENGINE = {"slotted": "paper", "event": "testbed"}


class _Scenario(Settings):
    """The keys that both engines take."""

    nodes: PositiveInt | None = None
    order: Literal["arrival", "smallest-first"]
    admission: bool
    trace: Path | None = None
    trace_start: str | None = None
    trace_duration_s: PositiveFloat | None = None
    trace_speedup: PositiveFloat | None = None

    @property
    def node_count(self) -> int:
        raise NotImplementedError

    @model_validator(mode="after")
    def _check_trace_and_nodes(self) -> Any:
        trace_options = (self.trace_start, self.trace_duration_s, self.trace_speedup)
        if not self.trace and any(option is not None for option in trace_options):
            raise ValueError("a start, a duration or a speed-up needs a trace")
        _ = self.node_count  # raises if the keys disagree on it
        return self

    @cached_property
    def traced(self) -> Trace | None:
        """The tasks in the trace or log, which is read on first use. None if there is neither."""
        if self.trace is None:
            return None
        if is_log(self.trace):
            columns = columns_from_log(self.trace, self.node_count)
            return Trace(self.trace, columns, skipped=Counter())
        return read_trace(self.trace, self.node_count, self.trace_start, self.trace_duration_s)


class ConvLayer(Settings):
    """A convolutional layer, as a measure of work. `height` and `width` are its output's."""

    height: PositiveInt
    width: PositiveInt
    channels_in: PositiveInt
    channels_out: PositiveInt
    kernel: PositiveInt | tuple[PositiveInt, PositiveInt]

    @property
    def gflop(self) -> float:
        """Its work, at a multiplication and an addition for each weight and output pixel."""
        kernel = self.kernel
        kernel_area = kernel**2 if isinstance(kernel, int) else kernel[0] * kernel[1]
        weights = self.channels_in * self.channels_out * kernel_area
        return 2 * self.height * self.width * weights / 1e9


class SlottedScenario(_Scenario):
    """A scenario of the paper's model, in which divisible tasks arrive in time slots."""

    engine: Literal["slotted"]
    capacity_ghz: PerNode
    link_mbit_s: PerNode
    slots: PositiveInt
    slot_s: PositiveFloat
    tasks_per_slot: PositiveInt
    arrival_probability: float = Field(gt=0, le=1)
    size_mbit: PositiveRange
    cycles_per_bit: PositiveRange
    work_gflop: PositiveRange | None = None
    conv_layers: tuple[ConvLayer, ...] = ()
    flops_per_cycle: PositiveFloat = 1.0
    deadline_s: PositiveFloat
    wait_rule: Literal["selected", "used"]
    """Whose wait counts in a make-span: every selected worker's, or only those with a share."""

    @property
    def node_count(self) -> int:
        per_node = {"capacity_ghz": self.capacity_ghz, "link_mbit_s": self.link_mbit_s}
        return count_nodes(self.nodes, per_node, default=_PAPER_NODES)

    @model_validator(mode="after")
    def _check_one_kind_of_work(self) -> "SlottedScenario":
        if self.work_gflop and self.conv_layers:
            raise ValueError("give work_gflop or conv_layers, not both")
        return self


class Outage(Settings):
    """A time for which one worker is down. It loses its queue, and comes back as a new worker."""

    node: NonNegativeInt
    at_s: NonNegativeFloat
    for_s: PositiveFloat


class EventScenario(_Scenario):
    """A scenario of the service's twin, in which tasks of whole images arrive at any time."""

    engine: Literal["event"]
    per_image_s: tuple[PositiveFloat, ...] = Field(min_length=1)
    setup_images: Range
    max_batch: PositiveInt
    steps: PositiveInt
    image_mbit: NonNegativeFloat
    link_mbit_s: PositiveFloat
    latency_s: PositiveFloat
    report_delay_s: NonNegativeFloat
    noise: NonNegativeFloat
    stations: PositiveInt | None = None
    tasks: PositiveInt
    load: PositiveRange | None
    """The work that arrives, over what the workers can do. None keeps a trace's own pace."""
    burstiness: Range
    images: dict[PositiveInt, NonNegativeFloat]
    """The weight of each number of images that a task may ask for."""
    deadline_per_image_s: PositiveFloat
    outages: tuple[Outage, ...] = ()
    random_nodes: PositiveRange | None = None
    """Each episode draws its own cluster: so many nodes, with times within per_image_s's span."""
    models: PositiveInt | tuple[PositiveFloat, ...] = 1
    """The number of models, of which a few then take most tasks; or a weight for each model."""
    random_models: tuple[PositiveInt, ...] = ()
    """Each episode draws its number of models from these."""
    model_repeats: Range = _ZERO
    """The chance that a task takes the model of one of the last few."""
    lora_share: Range = _ZERO
    load_s: Range = _ZERO
    lora_load_s: Range = _ZERO
    max_loaded: PositiveRange = PositiveRange(min=1, max=1)
    max_cached: Range = _ZERO
    """The most models in a worker's cache, off its device. With any, it also reads ahead."""
    cached_load_s: Range = _ZERO
    """The part of `load_s` that a cached model still takes."""
    helpers: bool = False

    @property
    def node_count(self) -> int:
        """With `random_nodes`, this is the most that an episode can have."""
        if self.random_nodes:
            return int(self.random_nodes.max)
        return self.nodes or len(self.per_image_s)

    @property
    def link_cost(self) -> LinkCost:
        """The true cost of every link, whether from a station or between two workers."""
        return LinkCost(self.latency_s, per_mbit_s=1 / self.link_mbit_s)

    @model_validator(mode="after")
    def _check_runnable(self) -> "EventScenario":
        if not any(self.images.values()):
            raise ValueError("images must give some count a weight, such as {1: 0.6, 4: 0.4}")
        if self.load is None and not self.trace:
            raise ValueError("load may be null only with a trace")
        if self.random_nodes and self.random_nodes.min < 1:
            raise ValueError("random_nodes must be 1 or more")
        if not self.models:
            raise ValueError("models must be a count, or a weight for each")
        if self.max_loaded.min < 1:
            raise ValueError("max_loaded must be 1 or more")
        if self.max_cached.min % 1 or self.max_cached.max % 1:
            raise ValueError("max_cached counts models, so it must be a whole number")
        if self.cached_load_s.min > self.load_s.max:
            raise ValueError("cached_load_s is a part of load_s, so it cannot be longer")
        if max(self.lora_share.max, self.model_repeats.max) > 1:
            raise ValueError("lora_share and model_repeats are chances, from 0 to 1")
        fewest_nodes = self.random_nodes.min if self.random_nodes else self.node_count
        if any(outage.node >= fewest_nodes for outage in self.outages):
            raise ValueError(f"an outage names a node beyond the last, {int(fewest_nodes) - 1}")
        return self


Scenario = SlottedScenario | EventScenario


def load_scenario(source: str | Path = "paper", /, **settings: Any) -> Scenario:
    """Load a preset, a YAML file, a service's log or a trace. `settings` replace its keys."""
    is_preset = (PRESETS / f"{source}.yaml").is_file()
    if not is_preset and is_log(Path(source)):
        values = settings_from_log(Path(source))
    elif Path(source).suffix.lower() in _TRACE_SUFFIXES:
        values = {"trace": source}
    else:
        path = find_settings(source, PRESETS, "scenario")
        values = read_settings(path, "scenario")
        if isinstance(values.get("trace"), str):  # a relative path counts from the file's folder
            values["trace"] = path.parent / Path(values["trace"]).expanduser()
    return build_scenario(values | settings, source)


def build_scenario(values: dict[str, Any], source: object = "scenario") -> Scenario:
    """Check the values, and fill in missing keys from the engine's preset. Errors name `source`."""
    default_engine = "event" if "per_image_s" in values else "slotted"
    engine = as_choice(values.get("engine", default_engine), PRESET_OF_ENGINE)
    if not isinstance(engine, str) or engine not in PRESET_OF_ENGINE:
        raise UserError(f"{source}: engine must be slotted or event, not {engine!r}")
    preset = read_settings(PRESETS / f"{PRESET_OF_ENGINE[engine]}.yaml", "scenario")
    if engine == "slotted":
        return validate(SlottedScenario, preset | values, source)
    return validate(EventScenario, preset | values, source)


def changed(scenario: Scenario, **settings: Any) -> Scenario:
    """A copy of the scenario in which `settings` replace some keys. It is checked again."""
    return build_scenario(scenario.model_dump() | settings)
