"""`frugal`'s penalty, tuned on training episodes: the shipped policy's, and those of `studio`."""

import numpy as np
from scipy.stats import gmean

from amco_ray import load_scenario
from amco_ray.policy.frugal import Frugal
from amco_ray.policy.planner import Planner
from amco_ray.sim.twin import Twin
from amco_ray.sim.workload import Episode
from benchmarks.progress import on_every_core

PENALTIES = (0.5, 1, 1.5, 2, 3, 4)
EPISODES = 32
SCENARIOS = {
    "mixed-caches": load_scenario("mixed-caches"),
    "studio with a cache": load_scenario("studio", tasks=400, max_cached=4, cached_load_s=0.8),
}


def run(scenario, penalty, number):
    planner = Planner(Frugal(penalty))
    twin = Twin(scenario, Episode(0, number, training=True), planner)
    twin.run(planner)
    return twin.makespan_s.mean()


def main():
    for name, scenario in SCENARIOS.items():
        runs = [(scenario, penalty, number) for penalty in PENALTIES for number in range(EPISODES)]
        means_s = np.reshape(on_every_core(name, run, runs), (-1, EPISODES))
        for penalty, by_episode_s in zip(PENALTIES, means_s, strict=True):
            print(f"{name}, penalty {penalty}: {gmean(by_episode_s):.3f} s", flush=True)


if __name__ == "__main__":
    main()
