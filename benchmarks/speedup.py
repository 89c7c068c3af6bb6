"""A 16-image request with real diffusion, on one, two and three one-core workers.

The cases take turns in one service, so that a machine whose speed drifts treats them alike.
"""

import dataclasses
import functools
import multiprocessing

import numpy as np

from amco_ray.client.stations import Client
from amco_ray.policy.catalogue import load_planner
from amco_ray.runtime.verbosity import set_verbosity
from amco_ray.service.config import load_service
from amco_ray.service.deploy.embedded import embedded_service
from amco_ray.service.worker.calibration import simplest_request
from benchmarks.progress import counted
from benchmarks.timing import timed

NODES = [
    {"name": "a", "threads": 1},
    {"name": "b", "threads": 1},
    {"name": "slow", "threads": 1, "slowdown": 10},
]
ROUNDS = 12


class FirstWorkers:
    """The shipped policy, shown as many workers as the deadline has thousands of seconds."""

    split, queueing = "exact", "first-come"  # or the others would take over

    def __init__(self):
        self.shipped = load_planner("adqn-rank").policy

    def select(self, task, view):
        shown = np.arange(len(view.wait_s)) < task.deadline_s / 1000
        return self.shipped.select(
            task, dataclasses.replace(view, wait_s=np.where(shown, view.wait_s, np.inf))
        )


@functools.cache
def bare_backend():
    from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend

    config = load_service(nodes=NODES)
    return DiffusionBackend(config, config.nodes[0])


def draw(batches):
    for _ in range(batches):
        bare_backend().draw(simplest_request(bare_backend())._replace(seeds=(0,) * 8), lambda: None)


def main():
    set_verbosity(False)
    config = load_service(port=0, nodes=NODES, policy="benchmarks.speedup:FirstWorkers")
    with (
        multiprocessing.get_context("spawn").Pool(2, bare_backend) as pool,
        embedded_service(config) as nodes,
    ):
        client = Client(nodes[0].url)

        def request(workers):
            body = {"prompt": "a circle", "n": 16, "deadline_s": 1000 * workers, "stream": True}
            return list(client.generate(body))

        cases = {
            "one worker": lambda: request(1),
            "two workers": lambda: request(2),
            "two, and one ten times slower": lambda: request(3),
            "one bare process": lambda: pool.map(draw, [2]),
            "two bare processes": lambda: pool.map(draw, [1, 1], chunksize=1),
        }
        times = {name: [] for name in cases}
        for name in counted("Turns", [*cases] * ROUNDS):
            times[name].append(timed(cases[name]))
    for name, own in times.items():
        alone = times["one bare process" if "bare" in name else "one worker"]
        low, median, high = np.percentile(np.divide(alone, own), (25, 50, 75))
        print(f"{name}: {np.median(own):.2f} s, {median:.2f} times ({low:.2f} to {high:.2f})")


if __name__ == "__main__":
    main()
