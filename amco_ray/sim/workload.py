"""The tasks of one episode, drawn from a scenario or taken from its trace."""

from typing import NamedTuple

import numpy as np

from amco_ray.sim.quantities import Range
from amco_ray.sim.scenario import EventScenario, SlottedScenario

_BURST_TASKS = 20  # how many tasks share one arrival rate
_LABELS = ("model", "loras", "user")  # these break ties last
_POPULARITY = 1.165  # Zipf's exponent, at which five of twenty models take 70% of tasks
_RECENT_TASKS = 5


class Episode(NamedTuple):
    """Names all the randomness of one episode. Training never sees an evaluation episode."""

    seed: int
    number: int
    training: bool = False

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.training, self.number, *purpose.encode()])


class SlottedTasks(NamedTuple):
    arrival_s: np.ndarray
    station: np.ndarray
    size_mbit: np.ndarray
    work_gcycles: np.ndarray
    deadline_s: np.ndarray


class ImageTasks(NamedTuple):
    arrival_s: np.ndarray
    station: np.ndarray
    images: np.ndarray
    steps: np.ndarray
    deadline_s: np.ndarray
    """0 where the task names none."""
    model: np.ndarray
    loras: np.ndarray
    """How many. Any count stands for one load of a LoRA that no worker has."""
    user: np.ndarray


class Cluster(NamedTuple):
    """The workers' true times at the scenario's step count."""

    per_image_s: np.ndarray
    setup_s: np.ndarray
    load_s: float
    lora_load_s: float
    max_loaded: int
    max_cached: int = 0
    cached_load_s: float = 0.0


class _Columns:
    """A trace's columns. Missing ones are drawn in time order, so row order changes nothing."""

    def __init__(self, given: dict[str, np.ndarray], speedup: float | None) -> None:
        self.given = given
        self.arrival_s = given["arrival_s"] / (speedup or 1.0)
        self.count = len(self.arrival_s)
        keys = sorted(given, key=lambda key: (key in _LABELS, key), reverse=True)
        self._rank = np.argsort(np.lexsort([given[key] for key in keys]))

    def get(self, name: str, drawn: np.ndarray) -> np.ndarray:
        return self.given[name] if name in self.given else drawn[self._rank]


def slotted_tasks(scenario: SlottedScenario, episode: Episode) -> SlottedTasks:
    rng, nodes = episode.rng("tasks"), scenario.node_count
    if trace := scenario.traced:
        columns = _Columns(trace.columns, scenario.trace_speedup)
        arrival_s, count, get = columns.arrival_s, columns.count, columns.get
        station = get("station", rng.integers(nodes, size=count)).astype(np.int64)
        given = trace.columns
    else:
        chances = (scenario.tasks_per_slot, scenario.arrival_probability)
        arrived = rng.binomial(*chances, scenario.slots * nodes)
        slot, station = np.divmod(np.repeat(np.arange(len(arrived)), arrived), nodes)
        arrival_s, count, given = slot * scenario.slot_s, len(slot), {}

        def get(name: str, drawn: np.ndarray) -> np.ndarray:
            return drawn

    images = given.get("images", 1)
    size_mbit = get("size_mbit", scenario.size_mbit.draw(rng, count))
    if "size_mbit" not in given:
        size_mbit = size_mbit * images
    layers_gflop = sum(layer.gflop for layer in scenario.conv_layers)
    gflop = scenario.work_gflop or Range(min=layers_gflop, max=layers_gflop)
    if "work_gflop" in given or (gflop.max and "cycles_per_bit" not in given):
        work = get("work_gflop", gflop.draw(rng, count)) / scenario.flops_per_cycle
        work = work if "work_gflop" in given else work * images
    else:
        work = size_mbit * get("cycles_per_bit", scenario.cycles_per_bit.draw(rng, count)) / 1000
    deadline_s = get("deadline_s", np.full(count, scenario.deadline_s))
    return SlottedTasks(arrival_s, station, size_mbit, work, deadline_s)


def draw_cluster(scenario: EventScenario, episode: Episode) -> Cluster:
    rng = episode.rng("cluster")
    if span := scenario.random_nodes:
        nodes = int(np.exp(rng.uniform(np.log(span.min), np.log(span.max + 1))))
        times = np.log(scenario.per_image_s)
        kinds = np.exp(rng.uniform(times.min(), times.max(), rng.integers(1, 4)))
        per_image_s = rng.choice(kinds, nodes)
    else:
        per_image_s = np.resize(scenario.per_image_s, scenario.node_count)
    setup_s = per_image_s * scenario.setup_images.draw(rng, 1)
    load_s, lora_load_s = (each.draw(rng, 1)[0] for each in (scenario.load_s, scenario.lora_load_s))
    max_loaded = rng.integers(int(scenario.max_loaded.min), int(scenario.max_loaded.max) + 1)
    max_cached = rng.integers(int(scenario.max_cached.min), int(scenario.max_cached.max) + 1)
    return Cluster(
        per_image_s=per_image_s,
        setup_s=setup_s,
        load_s=float(load_s),
        lora_load_s=float(lora_load_s),
        max_loaded=int(max_loaded),
        max_cached=int(max_cached),
        cached_load_s=float(min(scenario.cached_load_s.draw(rng, 1)[0], load_s)),
    )


def image_tasks(scenario: EventScenario, cluster: Cluster, episode: Episode) -> ImageTasks:
    rng = episode.rng("tasks")
    if trace := scenario.traced:
        columns = _Columns(trace.columns, scenario.trace_speedup)
    else:
        columns = _Columns({"arrival_s": _arrivals(scenario, rng)}, None)
    count, get, nodes = columns.count, columns.get, len(cluster.per_image_s)
    weights = np.array(list(scenario.images.values()))
    images = get("images", rng.choice(list(scenario.images), count, p=weights / weights.sum()))
    steps = get("steps", np.full(count, float(scenario.steps)))
    station = get("station", rng.integers(min(scenario.stations or nodes, nodes), size=count))
    arrival_s = columns.arrival_s
    if scenario.load and not scenario.trace_speedup and np.ptp(arrival_s) > 0:
        # Load is the work of all tasks, unsplit, over the workers' total speed.
        setup_images = cluster.setup_s[0] / cluster.per_image_s[0]
        work = ((images + setup_images) * steps / scenario.steps).sum()
        span_s = work / (1 / cluster.per_image_s).sum() / scenario.load.draw(rng, 1)[0]
        arrival_s = arrival_s * span_s / (scenario.trace_duration_s or arrival_s.max())
    models, loras = _models(scenario, count, episode.rng("models"))
    return ImageTasks(
        arrival_s,
        station.astype(np.int64) % nodes,
        images.astype(np.int64),
        steps,
        get("deadline_s", np.zeros(count)).copy(),  # the twin fills in the defaults
        get("model", models),
        get("loras", loras).astype(np.int64),
        get("user", np.full(count, "")),
    )


def served_models(tasks: ImageTasks, cluster: Cluster) -> list[str]:
    """Each task's model as the workers know it. Where loads are free, all are one."""
    names = tasks.model.tolist()
    default = min(filter(None, names), default="")
    return [name or default for name in names] if cluster.load_s else [""] * len(names)


def _models(
    scenario: EventScenario, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each task's model, and its count of LoRAs."""
    models = int(rng.choice(scenario.random_models)) if scenario.random_models else scenario.models
    weights = (
        np.arange(1, models + 1) ** -_POPULARITY if isinstance(models, int) else np.array(models)
    )
    drawn = rng.choice(len(weights), count, p=weights / weights.sum())
    for task in np.flatnonzero(rng.random(count) < scenario.model_repeats.draw(rng, 1)):
        drawn[task] = drawn[max(0, int(task - rng.integers(1, _RECENT_TASKS + 1)))]
    names = np.array([f"model-{index:02}" for index in range(len(weights))])
    loras = rng.random(count) < scenario.lora_share.draw(rng, 1)
    return names[drawn], loras * (len(weights) > 1 or not scenario.random_models)


def _arrivals(scenario: EventScenario, rng: np.random.Generator) -> np.ndarray:
    """Poisson arrivals, whose rate moves from burst to burst by a log-normal factor."""
    spread = scenario.burstiness.draw(rng, 1)[0]
    pace = np.repeat(rng.lognormal(0, spread, scenario.tasks // _BURST_TASKS + 1), _BURST_TASKS)
    return np.cumsum(rng.exponential(pace[: scenario.tasks]))
