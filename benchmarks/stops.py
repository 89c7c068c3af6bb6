"""SIGTERM to `amco serve` at a random moment, many times. It must end, and leave no process.

`python -m benchmarks.stops [COUNT [SEED]]`

The first round is stopped once it serves, and times the start. Needs Linux.
"""

import contextlib
import ctypes
import random
import re
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import httpx
import psutil

from tests.commands import AMCO, Background, alive, eventually, plain_http

NODES = "nodes=[{name: a, emulate: {per_image_s: 0.5}}, {name: b, emulate: {per_image_s: 0.5}}]"
SERVING = r"Serving on (\S+)"
IMAGES = 12
SHARE_WHILE_STARTING = 0.6
LONGEST_SERVING_S = 3.0
PATIENCE_S = 60
PR_SET_CHILD_SUBREAPER = 36


class Moment(NamedTuple):
    """When a round sends its signal."""

    while_starting: bool
    fraction: float
    """Of the time that a start takes, or else of `LONGEST_SERVING_S`."""
    with_request: bool = False


class Outcome(NamedTuple):
    """What came of one round."""

    signalled_at_s: float
    stop_s: float
    faults: list[str]


def random_moment(rng):
    while_starting = rng.random() < SHARE_WHILE_STARTING
    fraction = rng.random()
    with_request = rng.random() < 0.5
    return Moment(while_starting, fraction, with_request and not while_starting)


def send_request(url, pool):
    """Returns its future, once the service has accepted it."""
    body = {"prompt": "x", "n": IMAGES}
    reply = pool.submit(
        plain_http, "POST", f"{url}/v1/images/generations", json=body, timeout=PATIENCE_S
    )

    def accepted():
        nodes = plain_http("GET", f"{url}/v1/cluster").json()["nodes"]
        return reply.done() or any(node["backlog_images"] for node in nodes)

    eventually(accepted)
    return reply


def was_answered(reply):
    with contextlib.suppress(httpx.TransportError):
        return len(reply.result().json().get("data", [])) == IMAGES
    return False


def end_survivors():
    """Kill all that descends from this process, and return the names of those that still ran."""
    descendants = psutil.Process().children(recursive=True)
    names = []
    for process in filter(alive, descendants):
        with contextlib.suppress(psutil.NoSuchProcess):
            names.append(process.name())
            process.kill()
    psutil.wait_procs(descendants, timeout=10)
    return names


def run_round(moment, start_s):
    with tempfile.TemporaryDirectory() as state, ThreadPoolExecutor(1) as pool:
        flags = ["--port", 0, "--state-dir", state, "--set", NODES]
        with Background(*AMCO, "serve", *flags) as serving:
            launched_at = time.monotonic()
            reply = None
            if moment.while_starting:
                time.sleep(moment.fraction * start_s)
            else:
                url = serving.wait_for(SERVING, timeout_s=400)[1]
                time.sleep(moment.fraction * LONGEST_SERVING_S)
                reply = send_request(url, pool) if moment.with_request else None
            has_begun = "Starting the nodes" in serving.output
            serving.process.terminate()
            signalled_at = time.monotonic()
            faults = []
            try:
                status = serving.process.wait(PATIENCE_S)
                if has_begun and status != 0:  # any earlier, it counts as interrupted
                    faults.append(f"its status was {status}")
            except psutil.TimeoutExpired:
                faults.append(f"it ran on for {PATIENCE_S} s")
            stop_s = time.monotonic() - signalled_at
            if survivors := end_survivors():
                faults.append(f"it left {', '.join(survivors)}")
            if reply and not was_answered(reply):
                faults.append("it dropped its request")
            if re.search(r"Traceback|SIGTERM received|by force", serving.output):
                faults.append(f"it printed:\n{serving.output}")
    return Outcome(signalled_at - launched_at, stop_s, faults)


def main(count=50, seed=0):
    # Orphans become children of this process, so none can hide, whatever its title or session.
    assert ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0
    rng = random.Random(seed)
    outcomes = []
    for index in range(count):
        moment = random_moment(rng) if outcomes else Moment(while_starting=False, fraction=0)
        outcome = run_round(moment, start_s=outcomes[0].signalled_at_s if outcomes else None)
        outcomes.append(outcome)
        phase = "starting" if moment.while_starting else "busy" if moment.with_request else "idle"
        print(
            f"{index + 1}/{count}: SIGTERM at {outcome.signalled_at_s:.1f} s ({phase}), "
            f"over in {outcome.stop_s:.1f} s: {'; '.join(outcome.faults) or 'clean'}",
            flush=True,
        )
    clean = sum(not outcome.faults for outcome in outcomes)
    times = [outcome.stop_s for outcome in outcomes]
    print(f"{clean} of {count} stops were clean")
    print(f"they took {statistics.median(times):.1f} s at the median, and {max(times):.1f} at most")
    sys.exit(0 if clean == count else 1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
