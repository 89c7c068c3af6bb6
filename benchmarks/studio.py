"""Every policy on `studio`, with the production trace's busiest hours. Simulated.

`python -m benchmarks.studio TRACE [POLICY ...]`
"""

import multiprocessing
import sys

import numpy as np
from scipy.stats import gmean

from amco_ray import load_scenario
from amco_ray.policy.catalogue import load_planner
from amco_ray.sim.simulate import run_episodes

HOURS = ("11-21 00", "11-22 23", "11-26 22", "11-23 00", "11-28 22")
POLICIES = ("adqn-rank", "frugal", "earliest-finish", "optimal", "shared-queue", "multiplexed")
EPISODES = 4
PLAIN = " with plain queues"


def run(trace, policy, hour):
    scenario = load_scenario(
        "studio", trace=trace, trace_start=f"2024-{hour}:00", trace_duration_s=3600
    )
    planner = load_planner(policy.removesuffix(PLAIN))
    if policy.endswith(PLAIN):
        planner.queueing = "first-come"
    summary = run_episodes(scenario, planner, EPISODES, 0).summary()
    return [summary[key] for key in ("mean_makespan_s", "p95_makespan_s", "failure_rate")]


def main():
    trace, *policies = sys.argv[1:]
    policies = policies or [
        *POLICIES,
        *(name + PLAIN for name in ("optimal", "frugal", "adqn-rank")),
    ]
    with multiprocessing.Pool() as pool:
        rows = pool.starmap(run, [(trace, policy, hour) for policy in policies for hour in HOURS])
    results = np.reshape(rows, (len(policies), len(HOURS), 3))
    for policy, own in zip(policies, results, strict=True):
        (mean_s, p95_s), first_s = gmean(own[:, :2]), gmean(results[0, :, 0])
        print(
            f"{policy}: mean {mean_s:.2f} s, p95 {p95_s:.1f} s, {own[:, 2].mean():.1%} failed; "
            f"the first is {first_s / mean_s:.3f} of it; by hour {own[:, 0].round(1)}"
        )


if __name__ == "__main__":
    main()
