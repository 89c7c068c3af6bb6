"""How much of a load a worker hides, by reading from its disk while earlier batches are drawn."""

from typing import NamedTuple

from amco_ray.core.cost import Shape
from amco_ray.core.memory import LoadTime


class Reading(NamedTuple):
    """A model, or LoRAs for it, that a worker is reading before any batch waits for them."""

    model: str
    loras: tuple[str, ...]
    """Empty if it reads the model itself."""
    ends_s: float
    """When it should end. In a report, this counts from the moment of the report."""

    def is_needed_by(self, shape: Shape) -> bool:
        if shape.model != self.model:
            return False
        return not self.loras or not set(self.loras).isdisjoint(shape.loras)

    def shifted(self, by_s: float) -> "Reading":
        """A copy on a clock that reads `by_s` more."""
        return Reading(self.model, self.loras, self.ends_s + by_s)


class HeadStart(NamedTuple):
    """How far a worker's reading is ahead of a batch, at the moment when that batch starts."""

    free_s: float = 0.0
    """The time for which the disk has been free to read for it."""
    reading: Reading | None = None
    """A read that is still under way. Its end counts from the batch's start."""

    @classmethod
    def at(cls, starts_at: float, disk_free_at: float, reading: Reading | None) -> "HeadStart":
        """For a batch that starts at `starts_at`. All three times are on one clock."""
        if reading is None:
            return cls(max(0.0, starts_at - disk_free_at))
        if reading.ends_s > starts_at:
            return cls(0.0, reading.shifted(-starts_at))
        return cls(max(0.0, starts_at - max(disk_free_at, reading.ends_s)))

    def wait_s(self, shape: Shape, load: LoadTime) -> float:
        """The time for which a batch of this shape waits for its loads."""
        wait_s = max(0.0, load.read_s - self.free_s) + load.device_s
        if self.reading and self.reading.is_needed_by(shape):
            wait_s += self.reading.ends_s
        return wait_s

    def after(self, shape: Shape, load: LoadTime, draw_s: float) -> "HeadStart":
        """The next batch's head start, once this one has been loaded and drawn."""
        if load.read_s:
            return HeadStart(draw_s)
        wait_s = self.wait_s(shape, load)
        if self.reading:
            return HeadStart.at(wait_s + draw_s, wait_s, self.reading)
        return HeadStart(self.free_s + draw_s)


NO_HEAD_START = HeadStart()
