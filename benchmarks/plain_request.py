"""A request that uses no prompt syntax, schedule or other file, beside another checkout's.

`python -m benchmarks.plain_request CHECKOUT`. Both services draw with the demo model, which is so
small that any work around the model shows. They run throughout, and take turns at each request.
"""

import contextlib
import itertools
import os
import sys
import time

import httpx
import numpy as np

from benchmarks.progress import counted
from benchmarks.timing import median_with_interval
from tests.builders import difference, opened
from tests.commands import ROOT, Serving, own_environment

CASES = {  # each with its number of turns
    "1 image, 20 steps": ({}, 100),
    "1 image, 1 step": ({"steps": 1}, 300),
    "8 images, 20 steps": ({"n": 8}, 20),
}
COLOURS = ("red", "green", "blue", "yellow", "white", "black")
SHAPES = ("circle", "square", "triangle", "cross")


def start(checkout, stack):
    with contextlib.chdir(checkout):
        # Without this, Ray's processes would import the installed checkout.
        environment = own_environment(PYTHONPATH=os.getcwd())
        nodes = "nodes=[{name: n0, threads: 1}]"
        return stack.enter_context(Serving("--set", nodes, env=environment)).url


def prompts():
    """More than a worker's cache holds, so each one is encoded."""
    for colour, shape, background in itertools.cycle(itertools.product(COLOURS, SHAPES, COLOURS)):
        yield f"a {colour} {shape} on a {background} background"


def draw(http, url, body):
    started = time.perf_counter()
    reply = http.post(f"{url}/v1/images/generations", json=body).raise_for_status().json()
    return time.perf_counter() - started, opened(reply["data"][-1]["b64_json"])


def measure(http, urls, fields, turns):
    """Each turn's two times, and the most that any pixel differed."""
    times, gap = [], 0
    for turn, prompt in zip(counted("Turns", range(turns)), prompts(), strict=False):
        body = {"prompt": prompt, "seed": turn} | fields
        drawn = {url: draw(http, url, body) for url in (urls if turn % 2 else urls[::-1])}
        seconds, pictures = zip(*(drawn[url] for url in urls), strict=True)
        times.append(seconds)
        gap = max(gap, difference(*pictures))
    return np.array(times), gap


def main():
    with contextlib.ExitStack() as stack:
        urls = [start(checkout, stack) for checkout in (ROOT, sys.argv[1])]
        http = stack.enter_context(httpx.Client(trust_env=False, timeout=300))
        time.sleep(8)  # idle workers time themselves once more
        for name, (fields, turns) in CASES.items():
            measure(http, urls, fields, 2)
            times, gap = measure(http, urls, fields, turns)
            ratio = median_with_interval(times[:, 0] / times[:, 1])
            print(
                f"{name}: {1000 * np.median(times[:, 0]):.0f} ms, "
                f"{ratio} times the other's; the pictures differ by {gap}/255",
                flush=True,
            )


if __name__ == "__main__":
    main()
