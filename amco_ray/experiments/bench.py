"""Comparing policies on a live service, with the same arrivals for each."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from amco_ray.client.stations import Client
from amco_ray.errors import UserError
from amco_ray.experiments.compare import Row
from amco_ray.experiments.load import Answer, Request, send_all
from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.config import load_service
from amco_ray.service.deploy.embedded import embedded_service
from amco_ray.sim.scenario import EventScenario, Scenario, changed
from amco_ray.sim.simulate import run_episodes
from amco_ray.sim.workload import (
    Cluster,
    Episode,
    ImageTasks,
    draw_cluster,
    image_tasks,
    served_models,
)

_SETTLE_S = 1.0  # how long a new policy is given to reach every station
_EXPECTED_STATUSES = (0, 200, 429, 503, 504)  # 0 stands for a failed connection
_UNLIMITED = 100_000


def for_live_service(scenario: Scenario) -> EventScenario:
    """The same scenario. Raises UserError if it needs what only the simulator can do."""
    if not isinstance(scenario, EventScenario):
        raise UserError("a live service takes whole images; use testbed, or a scenario like it")
    if scenario.outages or scenario.random_nodes or not scenario.admission:
        raise UserError("outages, random_nodes and admission: false exist only in the simulator")
    if scenario.order != "smallest-first":
        raise UserError("order: arrival exists only in the simulator")
    return scenario


@contextlib.contextmanager
def emulated_service(scenario: EventScenario, time_scale: float, seed: int = 0) -> Iterator[Client]:
    """The real service, with workers that sleep for the scenario's times over `time_scale`."""
    cluster = draw_cluster(scenario, Episode(seed, 0))
    tasks = image_tasks(scenario, cluster, Episode(seed, 0))
    models = sorted(set(served_models(tasks, cluster)) - {""})
    nodes = [
        {
            "name": f"node-{index}",
            "max_loaded": cluster.max_loaded,
            "max_cached": cluster.max_cached,
            "emulate": {
                "per_image_s": cluster.per_image_s[index] / time_scale,
                "setup_s": cluster.setup_s[index] / time_scale,
                "models": models,
                "load_s": cluster.load_s / time_scale,
                "lora_load_s": cluster.lora_load_s / time_scale,
                "cached_load_s": cluster.cached_load_s / time_scale,
            },
        }
        for index in range(len(cluster.per_image_s))
    ]
    limits = dict.fromkeys(("images", "steps", "queued_images"), _UNLIMITED)
    config = load_service(
        port=0,
        nodes=nodes,
        steps=scenario.steps,
        max_batch=scenario.max_batch,
        limits=limits,
        helpers=scenario.helpers,
    )
    with embedded_service(config) as started:
        yield Client(str(started[0].url))


def as_measured(scenario: EventScenario, client: Client) -> EventScenario:
    """The scenario, with the measured times of a running service's workers in place of its own."""
    cluster = client.cluster()
    if not (nodes := [node for node in cluster["nodes"] if node["up"]]):
        raise UserError(f"no worker is up at {client.url}")
    measured = changed(
        scenario,
        nodes=None,
        per_image_s=[node["per_image_s"] for node in nodes],
        setup_images=float(np.median([node["setup_s"] / node["per_image_s"] for node in nodes])),
        max_batch=min(node["max_batch"] for node in nodes),
        steps=cluster["steps"],
        helpers=cluster.get("helpers", False),
        **(_measured_loads(nodes) if scenario.load_s.max else {}),
    )
    return for_live_service(measured)


def _measured_loads(nodes: list[dict[str, Any]]) -> dict[str, Any]:
    """The scenario's keys for loading models. An older service reports nothing of its cache."""
    load_s = float(np.median([time_s for node in nodes for time_s in node["load_s"].values()]))
    cached_loads_s = [time_s for node in nodes for time_s in node.get("cached_load_s", {}).values()]
    return {
        "load_s": load_s,
        "cached_load_s": min(float(np.median(cached_loads_s or [0])), load_s),
        "max_cached": min(_max_cached(node) for node in nodes),
        "lora_load_s": max(node["lora_load_s"] for node in nodes),
        "max_loaded": min(node["max_loaded"] or len(node["models"]) for node in nodes),
    }


def _max_cached(node: dict[str, Any]) -> int:
    limit = node.get("max_cached", 0)
    return len(node["models"]) if limit is None else limit


def bench(
    client: Client,
    scenario: EventScenario,
    policies: dict[str, PolicySource],
    time_scale: float,
    seed: int,
    on_answer: Callable[[], None],
) -> list[Row]:
    """Send the same tasks under each policy in turn, and return a row of results for each.

    Times are in the scenario's seconds. A task that fails or is refused counts as its deadline.

    The baselines that copy other services get every request at one station, as those services
    have one front end. Other policies get each request at its own station, and so must work from
    the stale reports of what the other stations have sent.
    """
    cluster = draw_cluster(scenario, Episode(seed, 0))
    tasks = image_tasks(scenario, cluster, Episode(seed, 0))
    default_deadline_s = tasks.images * scenario.deadline_per_image_s
    deadline_s = np.where(tasks.deadline_s > 0, tasks.deadline_s, default_deadline_s)
    service = client.cluster()
    nodes = [node for node in service["nodes"] if node["up"]]
    urls = client.usable_urls([node["url"] for node in nodes if node["url"]]) or [client.url]
    models = _models_to_ask_for(tasks, cluster, service)

    original_policy = client.policy()
    rows: list[Row] = []
    try:
        for run, (label, source) in enumerate(policies.items()):
            client.swap(source)
            time.sleep(_SETTLE_S)
            planner = source.load()
            entry_urls = urls if planner.queueing == "fair" else urls[:1]
            loras = _loras_to_ask_for(tasks, cluster, service, run)
            requests = [
                Request(
                    at_s=float(tasks.arrival_s[task]) / time_scale,
                    url=entry_urls[tasks.station[task] % len(entry_urls)],
                    images=int(tasks.images[task]),
                    steps=max(1, round(float(tasks.steps[task]))),
                    deadline_s=float(deadline_s[task]) / time_scale,
                    model=models[task],
                    loras=loras[task],
                )
                for task in range(len(tasks.arrival_s))
            ]
            answers = send_all(requests, on_answer, client.trust)
            measured = _summarise(answers, deadline_s, time_scale)
            twin = run_episodes(scenario, planner, 1, seed).summary()
            rows.append(
                {
                    "policy": label,
                    "emulated": any(node["emulated"] for node in nodes),
                    **measured,
                    "twin_mean_makespan_s": twin["mean_makespan_s"],
                }
            )
    finally:
        client.swap(original_policy)
    for row in rows:
        row["over_first"] = row["mean_makespan_s"] / rows[0]["mean_makespan_s"] - 1
    return rows


def _models_to_ask_for(
    tasks: ImageTasks, cluster: Cluster, service: dict[str, Any]
) -> list[str | None]:
    """Each task's model, or None for the default. One that the service lacks is replaced."""
    models = served_models(tasks, cluster)
    available = service["models"]
    replacements = {
        name: name if name in available else available[index % len(available)]
        for index, name in enumerate(sorted(set(models)))
    }
    return [replacements[model] if model else None for model in models]


def _loras_to_ask_for(
    tasks: ImageTasks, cluster: Cluster, service: dict[str, Any], run: int
) -> list[tuple[str, ...]]:
    """Each task's LoRAs: none, or one of the service's.

    Emulated workers that list no LoRAs take any name. Each task of each run then gets a new one,
    which no worker has loaded.
    """
    available = service["loras"]
    is_emulated = all(node["device"] == "emulated" for node in service["nodes"])
    loras: list[tuple[str, ...]] = []
    for task, count in enumerate(tasks.loras):
        if not count or not cluster.lora_load_s:
            loras.append(())
        elif available:
            loras.append((available[task % len(available)],))
        else:
            loras.append((f"lora-{run}-{task}",) if is_emulated else ())
    return loras


def _summarise(answers: list[Answer], deadline_s: np.ndarray, time_scale: float) -> Row:
    status, seconds, workers = np.array(answers).T
    unexpected = np.setdiff1d(status, _EXPECTED_STATUSES)
    if len(unexpected):
        raise UserError(f"the service answered {unexpected[0]:.0f}; are the tasks in its limits?")
    failed = (status != 200) | (seconds * time_scale > deadline_s)
    makespan_s = np.where(failed, deadline_s, seconds * time_scale)
    return {
        "tasks": len(answers),
        "mean_makespan_s": makespan_s.mean(),
        "p95_makespan_s": np.percentile(makespan_s, 95),
        "p99_makespan_s": np.percentile(makespan_s, 99),
        "failure_rate": failed.mean(),
        "refusal_rate": (status == 429).mean(),
        "mean_workers": workers.mean(),
    }
