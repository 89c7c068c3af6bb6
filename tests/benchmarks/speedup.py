"""A 16-image request with real diffusion, on one, two and three one-core workers."""

import multiprocessing
import time

import numpy as np

from amco_ray.runtime.environment import set_verbosity
from amco_ray.runtime.session import ray_session
from amco_ray.service.backends.diffusion import DiffusionBackend
from amco_ray.service.calibration import plain_order
from amco_ray.service.client import Client
from amco_ray.service.config import load_service
from amco_ray.service.launch import embedded_service

A, B, SLOW = ({"name": name, "threads": 1} for name in ("a", "b", "slow"))
CLUSTERS = {
    "one worker": [A],
    "two": [A, B],
    "two and one 10 times slower": [A, B, SLOW | {"slowdown": 10}],
}


def request_s(client):
    started = time.perf_counter()
    list(client.images("generations", json={"prompt": "a red circle", "n": 16, "stream": True}))
    return time.perf_counter() - started


def draw_s(images, barrier=None):
    config = load_service(nodes=[A])
    backend = DiffusionBackend(config, config.nodes[0])
    order, times = plain_order(backend, config.steps)._replace(seeds=(0,) * 8), []
    for _ in range(6):
        if barrier:
            barrier.wait()
        started = time.perf_counter()
        for _ in range(images // 8):
            backend.draw(order, lambda: None)
        times.append(time.perf_counter() - started)
    return times[1:]


def machines_own_speedup():
    """The same work in two bare processes. Two cores of one machine are not two machines."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(2) as pool:
        both = pool.starmap(draw_s, [(8, manager.Barrier(2))] * 2)
        return np.median(pool.apply(draw_s, [16])) / np.median(np.max(both, axis=0))


def main():
    set_verbosity(False)
    print(f"two bare processes, no service: {machines_own_speedup():.2f} times")
    with ray_session():
        medians = []
        for name, nodes in CLUSTERS.items():
            with embedded_service(load_service(port=0, nodes=nodes)) as members:
                client = Client(members[0].url)
                low, median, high = np.percentile(
                    [request_s(client) for _ in range(11)], (25, 50, 75)
                )
            medians.append(median)
            print(
                f"{name}: {median:.2f} s (quartiles {low:.2f}, {high:.2f}), "
                f"{medians[0] / median:.2f} times"
            )


if __name__ == "__main__":
    main()
