"""A station's Prometheus metrics. No label takes a value that a client chose."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.metrics import disable_created_metrics

from amco_ray.errors import Outcome
from amco_ray.policy.planner import Planner
from amco_ray.service.station.live_task import LiveTask
from amco_ray.service.station.model_places import ModelPlaces
from amco_ray.service.station.worker_pool import WorkerPool

_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 80, 160, 320, 640)
_DECISION_SECONDS = (25e-6, 50e-6, 1e-4, 25e-5, 5e-4, 1e-3, 25e-4, 1e-2)
_WORKERS = (1, 2, 3, 4, 6, 8, 12, 16, 32)
_RATIOS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 1, 2, 4)
_PARTS = ("wait", "transfer", "compute", "pictures")


class Metrics:
    """The counters of one station's requests, and gauges of the workers as it sees them."""

    def __init__(self, workers: Callable[[], WorkerPool], planner: Callable[[], Planner]) -> None:
        disable_created_metrics()
        self._workers = workers
        self._planner = planner
        registry = CollectorRegistry()
        self.registry = registry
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
        self._taken_over = counter("taken_over_images", "Queued images moved to an idle worker.")
        self._makespan = histogram("makespan_seconds", "From arrival to last picture.", _SECONDS)
        self._parts = histogram(
            "makespan_part_seconds", "The make-span's parts, by its last batch.", _SECONDS, "part"
        )
        self._subset = histogram("subset_workers", "Workers in a task's plan.", _WORKERS)
        self._decision = histogram("decision_seconds", "Time to plan a task.", _DECISION_SECONDS)
        self._prediction_error = histogram(
            "prediction_error_ratio", "Error of the predicted make-span, over the real.", _RATIOS
        )
        # Series that exist from the start let rate() see their first increase.
        for outcome in get_args(Outcome):
            self._requests.labels(outcome)
        for part in _PARTS:
            self._parts.labels(part)
        registry.register(self)

    def add_gauge(self, name: str, text: str, value: Callable[[], float]) -> None:
        """Add a gauge that is read at each scrape."""
        Gauge(f"amco_{name}", text, registry=self.registry).set_function(value)

    def answered(self, outcome: Outcome) -> None:
        """Count an image request that has been answered, or whose caller has gone."""
        self._requests.labels(outcome).inc()

    def record_job_end(self, status: str) -> None:
        self._jobs.labels(status).inc()

    def record_decision(self, seconds: float) -> None:
        self._decision.observe(seconds)

    def record_batch(
        self, worker: str, model: str, images: int, helpers: Iterable[tuple[str, int]]
    ) -> None:
        for helper, steps in helpers:
            self._helped.labels(helper).inc(steps)
        self._by_model.labels(model).inc(images)
        self._images.labels(worker).inc(images)

    def record_task_end(self, task: LiveTask) -> None:
        self._misses.inc(task.outcome == "expired")
        self._retried.inc(task.open_task.retried)
        self._taken_over.inc(task.open_task.taken_over)
        if task.outcome == "ok":
            self._observe_times(task)

    def _observe_times(self, task: LiveTask) -> None:
        assert task.drawn_at
        at_workers_s = task.drawn_at - task.open_task.opened_at
        parts = {
            "wait": max(0.0, at_workers_s - task.last_compute_s - task.last_transfer_s),
            "transfer": task.last_transfer_s,
            "compute": task.last_compute_s,
            "pictures": task.makespan_s - at_workers_s,
        }
        for part, seconds in parts.items():
            self._parts.labels(part).observe(seconds)
        self._makespan.observe(task.makespan_s)
        self._subset.observe(len(task.initial_summary.plan))
        # A plan predicts only the workers' part.
        self._prediction_error.observe(
            abs(at_workers_s - task.initial_summary.predicted_makespan_s) / at_workers_s
        )

    def collect(self) -> Iterator[Metric]:
        """The workers as this station sees them now. The registry calls this at each scrape."""

        def counter(name: str, text: str) -> CounterMetricFamily:
            return CounterMetricFamily(f"amco_worker_{name}", text, labels=["worker"])

        up = _worker_gauge("up", "1 if the worker answers and makes progress.")
        info = _worker_gauge("info", "What the worker runs.", "model", "device", "emulated")
        backlog = _worker_gauge("backlog_seconds", "Work queued at the worker.")
        setup = _worker_gauge("setup_seconds", "Measured set-up time of a batch.")
        per_image = _worker_gauge(
            "image_seconds", "Measured time of an image of default size and steps."
        )
        busy = counter("busy_seconds", "Time computing; its rate is utilisation.")
        loads = counter("loads", "Models put on the device, from the disk or the cache.")
        cached_loads = counter("cached_loads", "Models put on the device from the cache.")
        workers = self._workers()
        cluster = workers.cluster
        backlogs_s = cluster.backlog_s(time.monotonic())
        for client, state in zip(workers.clients, cluster.workers, strict=True):
            name = client.name
            profile = client.profile
            report = state.report
            up.add_metric([name], report is not None)
            if not (report and profile):
                continue
            emulated = str(profile.emulated).lower()
            info.add_metric([name, profile.model, profile.device, emulated], 1)
            backlog.add_metric([name], backlogs_s[client.index])
            setup.add_metric([name], report.cost.setup_s)
            per_image.add_metric([name], report.cost.per_image_s)
            busy.add_metric([name], report.busy_s)
            loads.add_metric([name], report.model_load_count)
            cached_loads.add_metric([name], report.cached_load_count)
        policy = GaugeMetricFamily(
            "amco_policy_info", "The policy in use.", labels=("policy", "split")
        )
        policy.add_metric([self._planner().name, self._planner().splitter], 1)
        yield from (up, info, backlog, setup, per_image, busy, loads, cached_loads, policy)
        yield from _model_gauges(workers)


def _model_gauges(workers: WorkerPool) -> tuple[Metric, ...]:
    """Where each model of each worker is, and how long it takes to load."""

    def gauge(name: str, text: str) -> GaugeMetricFamily:
        return _worker_gauge(f"model_{name}", text, "model")

    loaded = gauge("loaded", "1 if the model is on the device.")
    cached = gauge("cached", "1 if the model is in the host's RAM, and not on the device.")
    reading = gauge("reading", "1 while the model is being read into the cache.")
    load_time = gauge("load_seconds", "Measured time from the disk to the device.")
    cached_load_time = gauge("cached_load_seconds", "Measured time from the cache to the device.")
    for client, state in zip(workers.clients, workers.cluster.workers, strict=True):
        if not (state.report and client.profile):
            continue
        places = ModelPlaces.of(state.report)
        for model in state.inventory.sizes:
            labels = [client.name, model]
            loaded.add_metric(labels, model in places.loaded)
            cached.add_metric(labels, model in places.cached)
            reading.add_metric(labels, model == places.being_read)
            if model in state.cost.loads_s:
                load_time.add_metric(labels, state.cost.loads_s[model])
            if model in state.cost.cached_loads_s:
                cached_load_time.add_metric(labels, state.cost.cached_loads_s[model])
    return loaded, cached, reading, load_time, cached_load_time


def _worker_gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"amco_worker_{name}", text, labels=("worker", *labels))
