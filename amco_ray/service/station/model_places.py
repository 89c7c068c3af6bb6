"""Where a worker's models are, as a station shows it."""

from typing import NamedTuple

from amco_ray.core.queue import WorkerReport


class ModelPlaces(NamedTuple):
    """A worker's models by their places. Each has one place, and any other is only on the disk."""

    loaded: tuple[str, ...] = ()
    cached: tuple[str, ...] = ()
    being_read: str | None = None

    @classmethod
    def of(cls, report: WorkerReport) -> "ModelPlaces":
        """The places in a report, where a model counts as cached from the start of its read."""
        memory = report.memory
        reading = report.reading
        being_read = None
        if reading and not reading.loras and reading.model not in memory.models:
            being_read = reading.model
        cached = tuple(model for model in memory.cached if model != being_read)
        return cls(loaded=memory.models, cached=cached, being_read=being_read)
