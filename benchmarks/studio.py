"""Every policy on `studio`, with the production trace's busiest hours. Simulated.

`python -m benchmarks.studio TRACE [POLICY ...]`. Each runs with a cache, then without, and then as
if all requests were for one model.
"""

import sys

import numpy as np
from scipy.stats import gmean

from amco_ray import load_scenario
from amco_ray.policy.catalogue import load_planner
from amco_ray.sim.simulate import run_episodes
from benchmarks.progress import on_every_core

HOURS = (
    *("11-21 00", "11-22 23", "11-26 22", "11-23 00"),
    *("11-28 22", "11-26 00", "11-25 22", "11-28 21"),
)
POLICIES = (
    *("adqn-rank", "frugal", "earliest-finish", "optimal"),
    *("shared-queue", "multiplexed", "power-of-two"),
)
CASES = {
    "With a cache": {"max_cached": 4, "cached_load_s": 0.8},
    "With no cache": {},
    "With one model": {"load_s": 0, "lora_load_s": 0},
}
EPISODES = 4
PLAIN = " with plain queues"


def run(trace, policy, hour, settings):
    scenario = load_scenario(
        "studio", trace=trace, trace_start=f"2024-{hour}:00", trace_duration_s=3600, **settings
    )
    planner = load_planner(policy.removesuffix(PLAIN))
    if policy.endswith(PLAIN):
        planner.queueing = "first-come"
    summary = run_episodes(scenario, planner, EPISODES, 0).summary()
    return [summary[key] for key in ("mean_makespan_s", "p95_makespan_s", "failure_rate")]


def compare(trace, policies, settings):
    runs = [(trace, policy, hour, settings) for policy in policies for hour in HOURS]
    results = np.reshape(on_every_core("Runs", run, runs), (len(policies), len(HOURS), 3))
    first_means_s = results[0, :, 0]
    for policy, by_hour in zip(policies, results, strict=True):
        means_s, p95s_s, failure_rates = by_hour.T
        ratios = first_means_s / means_s
        print(
            f"  {policy}: mean {gmean(means_s):.2f} s, p95 {gmean(p95s_s):.1f} s, "
            f"{failure_rates.mean():.1%} failed; the first is {gmean(ratios):.3f} of it "
            f"({ratios.min():.2f} to {ratios.max():.2f}); by hour {means_s.round(2)}",
            flush=True,
        )


def main():
    trace, *policies = sys.argv[1:]
    policies = policies or [*POLICIES, "frugal" + PLAIN, "adqn-rank" + PLAIN]
    for title, settings in CASES.items():
        print(title, flush=True)
        compare(trace, policies, settings)


if __name__ == "__main__":
    main()
