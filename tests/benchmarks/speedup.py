"""A 16-image request with real diffusion, on one, two and three one-core workers."""

import time

import numpy as np

from amco_ray.runtime.environment import set_verbosity
from amco_ray.runtime.session import ray_session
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


def main():
    set_verbosity(False)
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
