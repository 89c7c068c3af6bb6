"""Start-up, and the CPU for each request, on 2 and on 12 emulated nodes.

`python -m benchmarks.overhead [CHECKOUT]` takes turns with another checkout. Both services run
throughout, and the turns are seconds long, since a shared machine's speed drifts within a minute.
"""

import contextlib
import os
import sys
import time

import httpx
import numpy as np

from benchmarks.progress import clocked, counted
from tests.commands import ROOT, Serving, own_environment

TURNS, REQUESTS_IN_A_TURN, EVERY_S, IDLE_S = 16, 48, 0.08, 4


class MeasuredService:
    """One checkout's running service, and the CPU that it took in each turn."""

    def __init__(self, checkout, count, stack):
        nodes = ", ".join(f"{{name: n{j}, emulate: {{per_image_s: 0.03}}}}" for j in range(count))
        started = time.perf_counter()
        with contextlib.chdir(checkout):
            # Without this, Ray's processes would import the installed checkout.
            environment = own_environment(PYTHONPATH=os.getcwd())
            service = stack.enter_context(Serving("--set", f"nodes=[{nodes}]", env=environment))
        self.start_s = time.perf_counter() - started
        self.checkout = checkout
        self.idle_cores = []
        self.request_ms = []  # for each turn: without idling, and with it
        self._family = service.family()
        self._http = stack.enter_context(httpx.Client(trust_env=False, timeout=60))
        cluster = self._http.get(f"{service.url}/v1/cluster").json()
        self._urls = [node["url"] for node in cluster["nodes"]]

    def cpu_s(self):
        return sum(sum(each.cpu_times()[:2]) for each in self._family if each.is_running())

    def send(self, requests):
        for index in range(requests):
            due_at, url = time.monotonic() + EVERY_S, self._urls[index % len(self._urls)]
            self._http.post(f"{url}/v1/images/generations", json={"prompt": "x"}).raise_for_status()
            time.sleep(max(0, due_at - time.monotonic()))

    def take_turn(self):
        before, started = self.cpu_s(), time.perf_counter()
        self.send(REQUESTS_IN_A_TURN)
        all_s = self.cpu_s() - before
        own_s = all_s - self.idle_cores[-1] * (time.perf_counter() - started)
        self.request_ms.append(1000 * np.array([own_s, all_s]) / REQUESTS_IN_A_TURN)


def measure_idling(services):
    before, started = [service.cpu_s() for service in services], time.perf_counter()
    time.sleep(IDLE_S)
    for service, cpu_s in zip(services, before, strict=True):
        service.idle_cores.append((service.cpu_s() - cpu_s) / (time.perf_counter() - started))


def measure(checkouts, count):
    with contextlib.ExitStack() as stack:
        with clocked(f"Starting {count} nodes"):
            services = [MeasuredService(checkout, count, stack) for checkout in checkouts]
        time.sleep(8)  # idle workers time themselves once more
        for service in services:
            service.send(2 * count)
        for turn in counted("Turns", range(TURNS)):
            measure_idling(services)
            for service in services if turn % 2 else reversed(services):
                service.take_turn()
    return services


def ratios(ours, other):
    """Without idling and with it, each with a 90% interval from resampling the turns."""
    ours_ms, other_ms = np.array(ours.request_ms), np.array(other.request_ms)
    turns = np.random.default_rng(0).integers(TURNS, size=(2000, TURNS))
    lows, highs = np.percentile(ours_ms[turns].sum(1) / other_ms[turns].sum(1), [5, 95], axis=0)
    means = ours_ms.sum(0) / other_ms.sum(0)
    return [
        f"{mean:.2f} ({low:.2f} to {high:.2f})"
        for mean, low, high in zip(means, lows, highs, strict=True)
    ]


def main():
    sys.stdout.reconfigure(line_buffering=True)
    for count in (2, 12):
        ours, *others = measure([ROOT, *sys.argv[1:]], count)
        for service in (ours, *others):
            own_ms, all_ms = np.mean(service.request_ms, 0)
            print(
                f"{service.checkout}, {count} nodes: start {service.start_s:.1f} s, "
                f"idle {np.mean(service.idle_cores):.2f} cores, "
                f"{own_ms:.1f} ms a request ({all_ms:.1f} with idling)"
            )
        for other in others:
            beyond, in_all = ratios(ours, other)
            print(f"{count} nodes: {beyond} times {other.checkout}'s CPU; {in_all} with idling")


if __name__ == "__main__":
    main()
