"""`frugal`'s penalty, tuned on the training episodes of the shipped policy's scenario."""

import multiprocessing

import numpy as np
from scipy.stats import gmean

from amco_ray import load_scenario
from amco_ray.policy.frugal import Frugal
from amco_ray.policy.planner import Planner
from amco_ray.sim.twin import Twin
from amco_ray.sim.workload import Episode

PENALTIES, EPISODES = (0.25, 0.5, 0.75, 1, 1.5, 2, 3), 32


def run(penalty, number):
    planner = Planner(Frugal(penalty))
    twin = Twin(load_scenario("mixed-models"), Episode(0, number, training=True), planner)
    twin.run(planner)
    return twin.makespan_s.mean()


def main():
    with multiprocessing.Pool() as pool:
        means = pool.starmap(run, [(each, n) for each in PENALTIES for n in range(EPISODES)])
    for penalty, own in zip(PENALTIES, np.reshape(means, (-1, EPISODES)), strict=True):
        print(f"{penalty}: {gmean(own):.3f} s")


if __name__ == "__main__":
    main()
