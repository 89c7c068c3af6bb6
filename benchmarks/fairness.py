"""One user's flood of 150 requests in three minutes, on `testbed` at 60% load. Simulated."""

import tempfile
from pathlib import Path

import numpy as np

from amco_ray import load_scenario, simulate
from benchmarks.progress import on_every_core

SPAN_S, OTHERS, FLOOD, SEEDS = 900, 295, 150, 10


def run(seed, flood_images=None, named=True, **settings):
    """The others' mean make-span, and the shares of the flood that were refused and late."""
    rng = np.random.default_rng(seed)

    def rows(count, start_s, end_s, images, users):
        sizes = rng.choice([1, 2, 4, 8], count, p=[0.58, 0.08, 0.19, 0.15])
        columns = (rng.uniform(start_s, end_s, count), rng.integers(5, size=count), sizes)
        return [
            f"{at_s},{station},{images or size},{str(rng.choice(users)) * named}"
            for at_s, station, size in zip(*columns, strict=True)
        ]

    lines = rows(OTHERS, 0, SPAN_S, 0, [f"user-{index}" for index in range(30)])
    if flood_images is not None:
        lines += rows(FLOOD, 200, 380, flood_images, ["flood"])
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "t.csv")).write_text("\n".join(["time,station,images,user", *lines]))
        scenario = load_scenario("testbed", trace=path, load=None, **settings)
        found = simulate(scenario, "adqn-rank").columns
    refused, failed = found["refused"][OTHERS:].sum(), found["failed"][OTHERS:].sum()
    return found["makespan_s"][:OTHERS].mean(), refused / FLOOD, (failed - refused) / FLOOD


def mean_of(case):
    return np.mean([run(seed, **case) for seed in range(SEEDS)], 0)


def main():
    cases = {
        "no flood": {},
        "no flood, no users": {"named": False},
        "the usual sizes": {"flood_images": 0},
        "the usual sizes, no users": {"flood_images": 0, "named": False},
        "single images": {"flood_images": 1},
        "eight images": {"flood_images": 8},
        "the usual sizes, no deadlines": {"flood_images": 0, "deadline_per_image_s": 1e5},
    }
    results = on_every_core("Cases", mean_of, [(case,) for case in cases.values()])
    for name, (mean_s, refused, late) in zip(cases, results, strict=True):
        ratio = mean_s / results[0][0]
        print(f"{name}: {mean_s:.2f} s, {ratio:.3f} times; {refused:.0%} refused, {late:.1%} late")


if __name__ == "__main__":
    main()
