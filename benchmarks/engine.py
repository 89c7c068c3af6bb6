"""The slotted engine's speed under `optimal`, beside plain NumPy, and how it scales."""

import time
import tracemalloc

import numpy as np

from amco_ray import load_scenario, simulate
from amco_ray.policy.catalogue import load_planner
from amco_ray.sim.slotted import SlottedEngine
from amco_ray.sim.workload import Episode, slotted_tasks
from benchmarks.timing import timed
from tests import oracle


def median_s(work, repeats=5):
    return float(np.median([timed(work) for _ in range(repeats)]))


def main():
    planner, episode, scenario = load_planner("optimal"), Episode(0, 0), load_scenario()
    tasks = slotted_tasks(scenario, episode)
    count = len(tasks.station)
    rate = count / median_s(
        lambda: SlottedEngine(scenario, episode, "exact", tasks).run(planner), 51
    )
    print(f"engine: {rate:,.0f} tasks a second")
    cluster = (np.linspace(10, 50, 5), np.linspace(400, 500, 5))
    for choose in (oracle.best_of_all_subsets, oracle.water_fill):
        plain = count / median_s(lambda c=choose: oracle.run_optimal(tasks, *cluster, c), 3)
        print(f"NumPy, {choose.__name__}: {plain:,.0f} a second; engine {rate / plain:,.0f} times")
    sizes = []
    for slots in (2000, 20_000):
        longer = load_scenario(slots=slots)
        seconds = median_s(lambda s=longer: simulate(s))
        tracemalloc.start()
        count = simulate(longer).summary()["tasks"]
        sizes.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
        print(f"simulate(): {count:,} tasks at {count / seconds:,.0f} a second")
    time_ratio, memory_ratio = np.divide(sizes[1], sizes[0])
    print(f"ten times the tasks: {time_ratio:.1f} times the time, {memory_ratio:.1f} the memory")
    started = time.perf_counter()
    count = simulate(load_scenario(nodes=1000)).summary()["tasks"]
    print(f"1,000 nodes: {count:,} tasks in {time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    main()
