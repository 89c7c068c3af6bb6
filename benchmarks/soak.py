"""Faults at random, one at a time, under jobs and folder repairs. Needs root.

`python -m benchmarks.soak [MINUTES [SEED]]`
"""

import contextlib
import itertools
import random
import signal
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx

from benchmarks.progress import note
from tests.builders import box_mask, noise
from tests.commands import AMCO, Background, eventually, own_environment
from tests.hosts.hosts import ADDRESSES, NAMES
from tests.hosts.probes import KEY, finished, post_job, process_named, serving_hosts, whole

FAULTS = [
    *itertools.product(("kill", "freeze"), ("worker", "station", "node", "head")),
    ("cut off", "node"),
    ("cut off", "head"),
]
PHOTOS = 100


def strike(hosts, fault, part, rng):
    name, lasts_s = (
        "a" if part == "head" else rng.choice("bc" if part == "node" else NAMES),
        rng.uniform(3, 25),
    )
    note(f"{fault} {part} {name} for {lasts_s:.0f} s")
    node, whole_node = hosts.nodes[name], part in ("node", "head")
    struck = (
        node.family() if whole_node else [process_named(node, f"ServeReplica:amco-{part}-{name}")]
    )
    if fault == "cut off":
        hosts.set_link(name, "down")
    else:
        node.signal_all(signal.SIGKILL if fault == "kill" else signal.SIGSTOP, struck)
    time.sleep(lasts_s)
    hosts.set_link(name, "up")
    node.signal_all(signal.SIGCONT, struck)
    if fault == "kill" and whole_node:
        hosts.start_node(name)
    # Ray may yet restart a node that it took for dead, so the cluster must be whole for a while.
    eventually(lambda: all(time.sleep(2) or whole() for _ in range(5)), timeout_s=300)


def post_jobs(stopping, rng):
    jobs = []
    while not stopping.wait(rng.uniform(1, 3)):
        count, first = rng.choice((1, 1, 2, 4, 8)), rng.randrange(3)
        for attempt in itertools.count(first):
            with contextlib.suppress(httpx.HTTPError):
                jobs.append(post_job(NAMES[attempt % 3], 10 * len(jobs), count, timeout=5))
                break
            assert attempt < 1000
            time.sleep(0.2)
    return jobs


def repair_folders(stopping, folder):
    (photos := folder / "photos").mkdir()
    for index in range(PHOTOS):
        noise(seed=index).save(photos / f"{index}.png")
    box_mask().save(mask := folder / "mask.png")
    urls = [part for address in ADDRESSES.values() for part in ("--url", f"{address}:8000")]
    runs = moves = 0
    while not stopping.is_set():
        flags = ["--mask", mask, "--out", out := folder / f"repaired-{runs}", *urls]
        with Background(
            *AMCO,
            "repair",
            photos,
            *flags,
            env=own_environment(AMCO_API_KEY=KEY, NO_PROXY="*", no_proxy="*"),
        ) as run:
            assert run.process.wait(900) == 0, run.output
            runs, moves = runs + 1, moves + run.output.count("; trying")
        assert len(list(out.iterdir())) == PHOTOS
    return runs, moves


def main(minutes=20, seed=0):
    rng, stopping, struck = random.Random(seed), threading.Event(), Counter()
    with serving_hosts() as hosts, ThreadPoolExecutor() as pool:
        jobs = pool.submit(post_jobs, stopping, random.Random(seed + 1))
        repairs = pool.submit(repair_folders, stopping, hosts.folder)
        ends_at = time.monotonic() + 60 * minutes
        try:
            for fault, part in (each for _ in itertools.count() for each in rng.sample(FAULTS, 10)):
                if time.monotonic() > ends_at or repairs.done():
                    break
                strike(hosts, fault, part, rng)
                struck[f"{fault} {part}"] += 1
                note(f"{max(0, ends_at - time.monotonic()) / 60:.0f} minutes are left")
        finally:
            stopping.set()
        for job in jobs.result():
            eventually(lambda job=job: finished("b", job), timeout_s=300)
        print(f"{struck.total()} faults: {dict(sorted(struck.items()))}")
        images = sum(count for _, _, count in jobs.result())
        print(f"{len(jobs.result())} jobs ended with exactly their {images} pictures")
        print(
            "amco repair finished {} folders, and changed station {} times".format(
                *repairs.result()
            )
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
