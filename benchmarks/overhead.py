"""Start-up, and the CPU for each request, on 2 and on 12 emulated nodes.

`python -m benchmarks.overhead [CHECKOUT]` takes turns with another checkout.
"""

import contextlib
import os
import sys
import time

import httpx
import numpy as np

from tests.commands import ROOT, Serving, own_environment

REQUESTS, EVERY_S, ROUNDS = 240, 0.08, 2


def measure(count):
    """Of the current folder's checkout. Returns a request's CPU ms, without idling and with."""
    nodes = ", ".join(f"{{name: n{j}, emulate: {{per_image_s: 0.03}}}}" for j in range(count))
    started, http = time.perf_counter(), httpx.Client(trust_env=False, timeout=60)
    # Without this, Ray's processes would import the installed checkout.
    environment = own_environment(PYTHONPATH=os.getcwd())
    with Serving("--set", f"nodes=[{nodes}]", env=environment) as service:
        start_s, family = time.perf_counter() - started, service.family()
        urls = [node["url"] for node in http.get(f"{service.url}/v1/cluster").json()["nodes"]]

        def cpu_s():
            return sum(sum(each.cpu_times()[:2]) for each in family if each.is_running())

        def send(requests):
            for index in range(requests):
                due_at, url = time.monotonic() + EVERY_S, urls[index % count]
                http.post(f"{url}/v1/images/generations", json={"prompt": "x"}).raise_for_status()
                time.sleep(max(0, due_at - time.monotonic()))

        time.sleep(8)  # idle workers time themselves once more
        before = cpu_s()
        time.sleep(10)
        idle = (cpu_s() - before) / 10
        send(2 * count)
        before, started = cpu_s(), time.perf_counter()
        send(REQUESTS)
        all_ms = 1000 * (cpu_s() - before) / REQUESTS
        own_ms = all_ms - 1000 * idle * (time.perf_counter() - started) / REQUESTS
    cost = f"{own_ms:.1f} ms a request ({all_ms:.1f} with idling)"
    print(f"{os.getcwd()}, {count} nodes: start {start_s:.1f} s, idle {idle:.2f} cores, {cost}")
    return own_ms, all_ms


def main():
    sys.stdout.reconfigure(line_buffering=True)
    for count in (2, 12):
        found_ms = {folder: [] for folder in (*sys.argv[1:], ROOT)}
        for _ in range(ROUNDS):
            for folder, rounds in found_ms.items():
                with contextlib.chdir(folder):
                    rounds.append(measure(count))
        for other in sys.argv[1:]:
            beyond, in_all = np.mean(found_ms[ROOT], 0) / np.mean(found_ms[other], 0)
            print(f"{count} nodes: {beyond:.2f} times {other}'s CPU ({in_all:.2f} with idling)")


if __name__ == "__main__":
    main()
