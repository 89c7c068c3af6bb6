"""Comparing policies on a live service, with the same arrivals for each."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from amco_ray.client.stations import Client
from amco_ray.errors import UserError
from amco_ray.experiments.compare import Row
from amco_ray.experiments.load import Request, send_all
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

_SETTLE_S = 1.0  # for a swap to reach every station
_EXPECTED = (0, 200, 429, 503, 504)
_UNLIMITED = 100_000


def for_live_service(scenario: Scenario) -> EventScenario:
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
    models = sorted(
        set(served_models(image_tasks(scenario, cluster, Episode(seed, 0)), cluster)) - {""}
    )
    loads = {
        "load_s": cluster.load_s / time_scale,
        "lora_load_s": cluster.lora_load_s / time_scale,
        "cached_load_s": cluster.cached_load_s / time_scale,
    }
    nodes = [
        {
            "name": f"node-{j}",
            "max_loaded": cluster.max_loaded,
            "max_cached": cluster.max_cached,
            "emulate": {"per_image_s": per_image_s, "setup_s": setup_s, "models": models, **loads},
        }
        for j, (per_image_s, setup_s) in enumerate(np.array(cluster[:2]).T / time_scale)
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
    """The scenario's tasks on a running service's own workers."""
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
    """A service from before the cache reports nothing of it."""
    load_s = float(np.median([each for node in nodes for each in node["load_s"].values()]))
    cached_loads_s = [each for node in nodes for each in node.get("cached_load_s", {}).values()]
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


def _needs(
    tasks: ImageTasks, cluster: Cluster, service: dict[str, Any], run: int
) -> list[tuple[str | None, tuple[str, ...]]]:
    """Each task's model and LoRAs, among the service's own. Names that it lacks take its others."""
    models, own = served_models(tasks, cluster), service["models"]
    names = {
        name: name if name in own else own[i % len(own)]
        for i, name in enumerate(sorted(set(models)))
    }
    any_lora = (
        all(node["device"] == "emulated" for node in service["nodes"]) and not service["loras"]
    )
    needs: list[tuple[str | None, tuple[str, ...]]] = []
    for i, model in enumerate(models):
        loras = [f"lora-{run}-{i}"] if any_lora else service["loras"]
        wanted = tasks.loras[i] and cluster.lora_load_s and loras
        needs.append((names[model] if model else None, (loras[i % len(loras)],) if wanted else ()))
    return needs


def bench(
    client: Client,
    scenario: EventScenario,
    policies: dict[str, PolicySource],
    time_scale: float,
    seed: int,
    on_answer: Callable[[], None],
) -> list[Row]:
    """Times are in the scenario's seconds. A task that fails or is refused counts as its deadline.

    The peers get every request at one station, as they have one front end. The others get each
    at its own station, and so must work from each other's stale reports.
    """
    cluster, service = draw_cluster(scenario, Episode(seed, 0)), client.cluster()
    tasks = image_tasks(scenario, cluster, Episode(seed, 0))
    usual_s = tasks.images * scenario.deadline_per_image_s
    deadline_s = np.where(tasks.deadline_s > 0, tasks.deadline_s, usual_s)
    nodes = [node for node in service["nodes"] if node["up"]]
    urls = client.usable_urls([node["url"] for node in nodes if node["url"]]) or [client.url]
    before, rows = client.policy(), list[Row]()
    try:
        for label, source in policies.items():
            client.swap(source)
            time.sleep(_SETTLE_S)
            planner = source.load()
            spread = planner.queueing == "fair"
            requests = [
                Request(
                    at_s / time_scale,
                    urls[station % len(urls) if spread else 0],
                    images,
                    max(1, round(steps)),
                    limit_s / time_scale,
                    *needs,
                )
                for at_s, station, images, steps, limit_s, needs in zip(
                    *(column.tolist() for column in (*tasks[:4], deadline_s)),
                    _needs(tasks, cluster, service, len(rows)),
                    strict=True,
                )
            ]
            status, seconds, workers = np.array(send_all(requests, on_answer, client.trust)).T
            if len(odd := np.setdiff1d(status, _EXPECTED)):
                raise UserError(f"the service answered {odd[0]:.0f}; are the tasks in its limits?")
            failed = (status != 200) | (seconds * time_scale > deadline_s)
            makespan_s = np.where(failed, deadline_s, seconds * time_scale)
            twin = run_episodes(scenario, planner, 1, seed).summary()
            rows.append(
                {
                    "policy": label,
                    "emulated": any(node["emulated"] for node in nodes),
                    "tasks": len(requests),
                    "mean_makespan_s": makespan_s.mean(),
                    "p95_makespan_s": np.percentile(makespan_s, 95),
                    "p99_makespan_s": np.percentile(makespan_s, 99),
                    "failure_rate": failed.mean(),
                    "refusal_rate": (status == 429).mean(),
                    "mean_workers": workers.mean(),
                    "twin_mean_makespan_s": twin["mean_makespan_s"],
                }
            )
    finally:
        client.swap(before)
    return [
        row | {"over_first": row["mean_makespan_s"] / rows[0]["mean_makespan_s"] - 1}
        for row in rows
    ]
