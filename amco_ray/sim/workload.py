"""The tasks and the cluster of one episode, drawn from a scenario or taken from its trace.

A seed's results depend on the order of the random draws here, so none may be moved or left out.
"""

from typing import NamedTuple

import numpy as np

from amco_ray.sim.quantities import Range
from amco_ray.sim.scenario import EventScenario, SlottedScenario

_BURST_TASKS = 20  # how many tasks in a row share one arrival rate
_ZIPF_EXPONENT = 1.165  # of the models' popularity; five of twenty then take 70% of the tasks
_RECENT_TASKS = 5  # a task that repeats a model takes that of one of so many tasks before it
_MAX_RANDOM_SPEEDS = 3  # in a cluster that is drawn at random
# In sorting a trace's rows, these columns matter only where all the others are equal.
_LAST_SORT_KEYS = ("model", "loras", "user")


class Episode(NamedTuple):
    """One run of a scenario, as the source of all its random numbers.

    `training` gives other numbers, so training never sees an episode that is used to evaluate.
    """

    seed: int
    number: int
    training: bool = False

    def rng(self, purpose: str) -> np.random.Generator:
        """A new generator. Each purpose has its own, so that drawing for one changes no other."""
        return np.random.default_rng([self.seed, self.training, self.number, *purpose.encode()])


class SlottedTasks(NamedTuple):
    """An episode's tasks for the slotted engine, as arrays with one entry a task."""

    arrival_s: np.ndarray
    station: np.ndarray
    size_mbit: np.ndarray
    work_gcycles: np.ndarray
    deadline_s: np.ndarray


class ImageTasks(NamedTuple):
    """An episode's tasks for the twin, as arrays with one entry a task."""

    arrival_s: np.ndarray
    station: np.ndarray
    images: np.ndarray
    steps: np.ndarray
    deadline_s: np.ndarray
    """0 where the task names none."""
    model: np.ndarray
    loras: np.ndarray
    """How many it uses. Any count above 0 stands for one load of a LoRA that no worker has."""
    user: np.ndarray


class Cluster(NamedTuple):
    """An episode's workers for the twin: their true times, and how many models each can hold.

    The two arrays have one entry a worker, and hold at the scenario's step count.
    """

    per_image_s: np.ndarray
    setup_s: np.ndarray
    load_s: float
    lora_load_s: float
    max_loaded: int
    max_cached: int
    cached_load_s: float


class _TaskColumns:
    """The columns of an episode's tasks that are given, to which drawn ones are added.

    Drawn values go to the tasks in order of time, so the order of a trace's rows changes nothing.
    """

    def __init__(
        self, given: dict[str, np.ndarray], speedup: float | None = None, is_sorted: bool = False
    ) -> None:
        self.given = given
        self.arrival_s = given["arrival_s"] / (speedup or 1.0)
        self.count = len(self.arrival_s)
        self._places = None if is_sorted else _places_in_time_order(given)

    def given_or(self, name: str, drawn: np.ndarray) -> np.ndarray:
        """The column if it is given, and otherwise the drawn values."""
        if name in self.given:
            return self.given[name]
        return drawn if self._places is None else drawn[self._places]


def _places_in_time_order(columns: dict[str, np.ndarray]) -> np.ndarray:
    """The place that each row has once all are sorted by arrival, and then by the other columns."""
    # By name, `arrival_s` comes first. `lexsort` wants the most important key last.
    names = sorted(columns, key=lambda name: (name in _LAST_SORT_KEYS, name), reverse=True)
    return np.argsort(np.lexsort([columns[name] for name in names]))


def slotted_tasks(scenario: SlottedScenario, episode: Episode) -> SlottedTasks:
    """The episode's tasks. What the trace does not say, or all if there is none, is drawn."""
    rng = episode.rng("tasks")
    if trace := scenario.traced:
        columns = _TaskColumns(trace.columns, scenario.trace_speedup)
        drawn_stations = rng.integers(scenario.node_count, size=columns.count)
        station = columns.given_or("station", drawn_stations).astype(np.int64)
    else:
        arrival_s, station = _draw_slotted_arrivals(scenario, rng)
        columns = _TaskColumns({"arrival_s": arrival_s}, is_sorted=True)
    size_mbit = columns.given_or("size_mbit", scenario.size_mbit.draw(rng, columns.count))
    if "size_mbit" not in columns.given:  # a drawn size is that of one image
        size_mbit = size_mbit * columns.given.get("images", 1)
    deadline_s = np.full(columns.count, scenario.deadline_s)
    if "deadline_s" in columns.given:  # a service's log has 0 for a task that had none
        given_s = columns.given["deadline_s"]
        deadline_s = np.where(given_s > 0, given_s, deadline_s)
    return SlottedTasks(
        arrival_s=columns.arrival_s,
        station=station,
        size_mbit=size_mbit,
        work_gcycles=_work_gcycles(scenario, columns, size_mbit, rng),
        deadline_s=deadline_s,
    )


def _draw_slotted_arrivals(
    scenario: SlottedScenario, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each task's time and station. Every station gets a binomial number of them in each slot."""
    nodes = scenario.node_count
    # One count for each pair of a slot and a station, at the index `slot * nodes + station`.
    counts = rng.binomial(
        scenario.tasks_per_slot, scenario.arrival_probability, scenario.slots * nodes
    )
    pair_of_task = np.repeat(np.arange(len(counts)), counts)
    slot, station = np.divmod(pair_of_task, nodes)
    return slot * scenario.slot_s, station


def _work_gcycles(
    scenario: SlottedScenario,
    columns: _TaskColumns,
    size_mbit: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each task's work, from its FLOPs or else from its size. The trace's measure comes first."""
    if "work_gflop" in columns.given:
        return columns.given["work_gflop"] / scenario.flops_per_cycle
    layers_gflop = sum(layer.gflop for layer in scenario.conv_layers)
    gflop_range = scenario.work_gflop or Range(min=layers_gflop, max=layers_gflop)
    if gflop_range.max and "cycles_per_bit" not in columns.given:
        image_gflop = columns.given_or("work_gflop", gflop_range.draw(rng, columns.count))
        return image_gflop / scenario.flops_per_cycle * columns.given.get("images", 1)
    drawn_cycles = scenario.cycles_per_bit.draw(rng, columns.count)
    return size_mbit * columns.given_or("cycles_per_bit", drawn_cycles) / 1000


def draw_cluster(scenario: EventScenario, episode: Episode) -> Cluster:
    """The episode's workers. Each of the scenario's ranges is drawn once, for all of them."""
    rng = episode.rng("cluster")
    if scenario.random_nodes:
        per_image_s = _draw_image_times_s(scenario.random_nodes, scenario.per_image_s, rng)
    else:
        per_image_s = np.resize(scenario.per_image_s, scenario.node_count)  # the list repeats
    setup_images = scenario.setup_images.draw_one(rng)
    load_s = scenario.load_s.draw_one(rng)
    return Cluster(
        per_image_s=per_image_s,
        setup_s=per_image_s * setup_images,
        load_s=load_s,
        lora_load_s=scenario.lora_load_s.draw_one(rng),
        max_loaded=scenario.max_loaded.draw_whole(rng),
        max_cached=scenario.max_cached.draw_whole(rng),
        cached_load_s=min(scenario.cached_load_s.draw_one(rng), load_s),
    )


def _draw_image_times_s(
    node_range: Range, listed_s: tuple[float, ...], rng: np.random.Generator
) -> np.ndarray:
    """Each worker's time for an image, in a random cluster with a few kinds of worker.

    The number of workers is log-uniform. So is each kind's time, within the span of `listed_s`.
    """
    nodes = int(np.exp(rng.uniform(np.log(node_range.min), np.log(node_range.max + 1))))
    kinds = rng.integers(1, _MAX_RANDOM_SPEEDS + 1)
    log_times = np.log(listed_s)
    kind_times_s = np.exp(rng.uniform(log_times.min(), log_times.max(), kinds))
    return rng.choice(kind_times_s, nodes)


def image_tasks(scenario: EventScenario, cluster: Cluster, episode: Episode) -> ImageTasks:
    """The episode's tasks. What the trace does not say, or all if there is none, is drawn."""
    rng = episode.rng("tasks")
    if trace := scenario.traced:
        columns = _TaskColumns(trace.columns, scenario.trace_speedup)
    else:
        columns = _TaskColumns({"arrival_s": _draw_bursty_arrivals(scenario, rng)})
    count = columns.count
    nodes = len(cluster.per_image_s)

    weights = np.array(list(scenario.images.values()))
    drawn_images = rng.choice(list(scenario.images), count, p=weights / weights.sum())
    images = columns.given_or("images", drawn_images)
    steps = columns.given_or("steps", np.full(count, float(scenario.steps)))
    stations = min(scenario.stations or nodes, nodes)
    station = columns.given_or("station", rng.integers(stations, size=count))

    arrival_s = columns.arrival_s
    if scenario.load and not scenario.trace_speedup and np.ptp(arrival_s) > 0:
        # The times are stretched until the tasks, unsplit, take that share of the workers' time.
        setup_images = cluster.setup_s[0] / cluster.per_image_s[0]
        work_images = ((images + setup_images) * steps / scenario.steps).sum()
        images_per_s = (1 / cluster.per_image_s).sum()
        span_s = work_images / images_per_s / scenario.load.draw_one(rng)
        arrival_s = arrival_s * span_s / (scenario.trace_duration_s or arrival_s.max())

    drawn_models, drawn_loras = _draw_models_and_loras(scenario, count, episode.rng("models"))
    return ImageTasks(
        arrival_s=arrival_s,
        station=station.astype(np.int64) % nodes,
        images=images.astype(np.int64),
        steps=steps,
        # A copy, because the twin writes the default deadlines into it.
        deadline_s=columns.given_or("deadline_s", np.zeros(count)).copy(),
        model=columns.given_or("model", drawn_models),
        loras=columns.given_or("loras", drawn_loras).astype(np.int64),
        user=columns.given_or("user", np.full(count, "")),
    )


def served_models(tasks: ImageTasks, cluster: Cluster) -> list[str]:
    """Each task's model as the workers know it. A task that names none gets the first by name.

    Where loads take no time, all models count as one, whose name is empty.
    """
    names = tasks.model.tolist()
    if not cluster.load_s:
        return [""] * len(names)
    default = min((name for name in names if name), default="")
    return [name or default for name in names]


def _draw_models_and_loras(
    scenario: EventScenario, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each task's model, and whether it has a LoRA."""
    weights = _model_weights(scenario, rng)
    model_indices = rng.choice(len(weights), count, p=weights / weights.sum())
    repeats_model = rng.random(count) < scenario.model_repeats.draw_one(rng)
    for task in np.flatnonzero(repeats_model):
        earlier_task = max(0, int(task - rng.integers(1, _RECENT_TASKS + 1)))
        model_indices[task] = model_indices[earlier_task]
    has_lora = rng.random(count) < scenario.lora_share.draw_one(rng)
    if scenario.random_models and len(weights) == 1:
        has_lora[:] = False  # an episode that draws one model is one with no loads at all
    names = np.array([f"model-{index:02}" for index in range(len(weights))])
    return names[model_indices], has_lora


def _model_weights(scenario: EventScenario, rng: np.random.Generator) -> np.ndarray:
    """Each model's popularity: as the scenario lists it, or else by Zipf's law."""
    models = int(rng.choice(scenario.random_models)) if scenario.random_models else scenario.models
    if isinstance(models, int):
        return np.arange(1, models + 1) ** -_ZIPF_EXPONENT
    return np.array(models)


def _draw_bursty_arrivals(scenario: EventScenario, rng: np.random.Generator) -> np.ndarray:
    """Poisson arrivals, whose rate moves from burst to burst by a log-normal factor.

    Their unit does not matter, since they are then stretched to the scenario's load.
    """
    sigma = scenario.burstiness.draw_one(rng)
    bursts = scenario.tasks // _BURST_TASKS + 1
    mean_gaps = np.repeat(rng.lognormal(0, sigma, bursts), _BURST_TASKS)[: scenario.tasks]
    return np.cumsum(rng.exponential(mean_gaps))
