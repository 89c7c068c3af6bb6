"""Five minutes at twice the capacity of the emulated test bed."""

import threading
import time

import numpy as np
import psutil

from amco_ray import load_scenario
from amco_ray.experiments.bench import emulated_service
from amco_ray.experiments.load import Request, send_all
from amco_ray.runtime.verbosity import set_verbosity
from amco_ray.sim.workload import Episode, draw_cluster, image_tasks
from benchmarks.progress import clocked
from tests.service.harness import metric

TIME_SCALE, MINUTES = 10, 5


def watch_memory(samples, done):
    replicas = [
        p for p in psutil.Process().children(True) if "ServeReplica" in " ".join(p.cmdline())
    ]
    while not done.wait(60):
        samples.append(round(sum(each.memory_info().rss for each in replicas) / 2**20))


def busy_share(urls, before_s, since):
    busy_s = metric(urls[0], "amco_worker_busy_seconds_total") - before_s
    return busy_s / len(urls) / (time.monotonic() - since)


def main():
    set_verbosity(False)
    scenario, episode = load_scenario("testbed", load=2, tasks=4000), Episode(0, 0)
    tasks = image_tasks(scenario, draw_cluster(scenario, episode), episode)
    with emulated_service(scenario, TIME_SCALE) as client:
        urls = [node["url"] for node in client.cluster()["nodes"]]
        requests = [
            Request(
                at_s / TIME_SCALE, urls[station], images, scenario.steps, 60 * images / TIME_SCALE
            )
            for at_s, station, images in zip(
                *(column.tolist() for column in tasks[:3]), strict=True
            )
            if at_s / TIME_SCALE < 60 * MINUTES
        ]
        memory, done = [], threading.Event()
        threading.Thread(target=watch_memory, args=(memory, done), daemon=True).start()
        busy_s, started = metric(urls[0], "amco_worker_busy_seconds_total"), time.monotonic()
        timer = threading.Timer(
            60 * MINUTES, lambda: busy.append(busy_share(urls, busy_s, started))
        )
        busy = []
        timer.start()
        with clocked(f"Sending for {MINUTES} minutes"):
            status, seconds, _ = np.array(send_all(requests)).T
        done.set()
        timer.join()
    refused = status == 429
    on_time = (status == 200) & (seconds <= [request.deadline_s for request in requests])
    median_ms, p99_ms = 1000 * np.percentile(seconds[refused], (50, 99))
    print(
        f"{len(requests)} requests, {refused.mean():.1%} refused: "
        f"median {median_ms:.0f} ms, p99 {p99_ms:.0f} ms"
    )
    print(f"{on_time[~refused].mean():.2%} of the {(~refused).sum()} accepted met their deadline")
    sizes = np.array([request.images for request in requests])
    print(
        "served, by size:",
        {int(n): f"{(status == 200)[sizes == n].mean():.0%}" for n in set(sizes)},
    )
    print(f"the workers were {busy[0]:.1%} busy")
    print(f"stations and workers, each minute: {memory} MB")


if __name__ == "__main__":
    main()
