"""A station's Prometheus metrics. No label takes a value that a client chose."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.metrics import disable_created_metrics

from amco_ray.core.cluster_state import ClusterState
from amco_ray.policy.planner import Planner
from amco_ray.service.station.live_task import LiveTask, Outcome
from amco_ray.service.station.worker_client import WorkerClient

_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 80, 160, 320, 640)
_DECISION_SECONDS = (25e-6, 50e-6, 1e-4, 25e-5, 5e-4, 1e-3, 25e-4, 1e-2)
_WORKERS = (1, 2, 3, 4, 6, 8, 12, 16, 32)
_RATIOS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 1, 2, 4)
_PARTS = ("wait", "transfer", "compute")


class Metrics:
    def __init__(
        self,
        cluster: Callable[[], ClusterState],
        links: list[WorkerClient],
        planner: Callable[[], Planner],
    ) -> None:
        disable_created_metrics()
        self._cluster, self._links, self._planner = cluster, links, planner
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"amco_{name}", text, labels, registry=registry)

        def histogram(name: str, text: str, buckets: tuple[float, ...], *labels: str) -> Histogram:
            return Histogram(f"amco_{name}", text, labels, buckets=buckets, registry=registry)

        self._requests = counter("requests", "Image requests, by how they ended.", "outcome")
        self._images = counter("images", "Images made for this station.", "worker")
        self._by_model = counter("model_images", "Images made for this station.", "model")
        self._helped = counter("helped_steps", "Steps that a worker shared as a helper.", "worker")
        self._jobs = counter("jobs", "Jobs, by how they ended.", "status")
        self._misses = counter("deadline_misses", "Accepted tasks that ran out of time.")
        self._retried = counter("retried_images", "Images planned again after a fault.")
        self._taken = counter("taken_over_images", "Queued images moved to an idle worker.")
        self._makespan = histogram("makespan_seconds", "From planning to last image.", _SECONDS)
        self._parts = histogram(
            "makespan_part_seconds", "The make-span's parts, by its last batch.", _SECONDS, "part"
        )
        self._subset = histogram("subset_workers", "Workers in a task's plan.", _WORKERS)
        self._decision = histogram("decision_seconds", "Time to plan a task.", _DECISION_SECONDS)
        self._error = histogram(
            "prediction_error_ratio", "Error of the predicted make-span, over the real.", _RATIOS
        )
        # Series that exist from the start let rate() see their first increase.
        for outcome in get_args(Outcome):
            self._requests.labels(outcome)
        for part in _PARTS:
            self._parts.labels(part)
        registry.register(self)

    def watch(self, name: str, text: str, value: Callable[[], float]) -> None:
        Gauge(f"amco_{name}", text, registry=self.registry).set_function(value)

    def answered(self, outcome: Outcome) -> None:
        self._requests.labels(outcome).inc()

    def job_ended(self, status: str) -> None:
        self._jobs.labels(status).inc()

    def decided(self, seconds: float) -> None:
        self._decision.observe(seconds)

    def made(
        self, worker: str, model: str, images: int, helpers: Iterable[tuple[str, int]]
    ) -> None:
        for helper, steps in helpers:
            self._helped.labels(helper).inc(steps)
        self._by_model.labels(model).inc(images)
        self._images.labels(worker).inc(images)

    def completed(self, live: LiveTask, compute_s: float, transfer_s: float) -> None:
        makespan_s = live.age_s
        self._makespan.observe(makespan_s)
        wait_s = max(0.0, makespan_s - compute_s - transfer_s)
        for part, seconds in zip(_PARTS, (wait_s, transfer_s, compute_s), strict=True):
            self._parts.labels(part).observe(seconds)
        self._subset.observe(len(live.plan.shards))
        self._error.observe(abs(makespan_s - live.plan.makespan_s) / makespan_s)

    def ended(self, live: LiveTask, outcome: Outcome) -> None:
        self._misses.inc(outcome == "expired")
        self._retried.inc(live.task.retried)
        self._taken.inc(live.task.taken_over)

    def collect(self) -> Iterator[Metric]:
        """The workers as this station sees them now."""
        cluster, planner = self._cluster(), self._planner()

        def gauge(name: str, text: str, *more: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"amco_worker_{name}", text, labels=("worker", *more))

        up = gauge("up", "1 if the worker answers and makes progress.")
        info = gauge("info", "What the worker runs.", "model", "device", "emulated")
        backlog = gauge("backlog_seconds", "Work queued at the worker.")
        setup = gauge("setup_seconds", "Measured set-up time of a batch.")
        per_image = gauge("image_seconds", "Measured time of an image of default size and steps.")
        busy = CounterMetricFamily(
            "amco_worker_busy_seconds",
            "Time computing; its rate is utilisation.",
            labels=["worker"],
        )
        loaded = gauge("model_loaded", "1 if the model is in memory, and 0 if on disk.", "model")
        load_time = gauge("model_load_seconds", "Measured time to load the model.", "model")
        loads = CounterMetricFamily("amco_worker_loads", "Models loaded.", labels=["worker"])
        backlogs = cluster.backlog_s(time.monotonic())
        for link, line, backlog_s in zip(self._links, cluster.workers, backlogs, strict=True):
            up.add_metric([link.name], line.report is not None)
            if line.report and (profile := link.profile):
                emulated = str(profile.emulated).lower()
                info.add_metric([link.name, profile.model, profile.device, emulated], 1)
                backlog.add_metric([link.name], backlog_s)
                setup.add_metric([link.name], line.report.cost.setup_s)
                per_image.add_metric([link.name], line.report.cost.per_image_s)
                busy.add_metric([link.name], line.report.busy_s)
                loads.add_metric([link.name], line.report.loads)
                for model in line.inventory.sizes:
                    loaded.add_metric([link.name, model], model in line.report.memory.models)
                    if model in line.cost.loads_s:
                        load_time.add_metric([link.name, model], line.cost.loads_s[model])
        policy = GaugeMetricFamily(
            "amco_policy_info", "The policy in use.", labels=("policy", "split")
        )
        policy.add_metric([planner.name, planner.splitter], 1)
        yield from (up, info, backlog, setup, per_image, busy, loaded, load_time, loads, policy)
