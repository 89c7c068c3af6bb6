"""When to try a failed start again."""

from dataclasses import dataclass

FIRST_PAUSE_S = 2.0
LONGEST_PAUSE_S = 60.0


@dataclass
class FailedStart:
    """A station or worker that could not start, from then until it runs.

    It alternates between a pause, in which it is not deployed, and another try.
    """

    problem: str
    """The latest cause, in one line."""
    paused_until: float | None = None
    """None during a try."""
    next_pause_s: float = FIRST_PAUSE_S

    @property
    def paused(self) -> bool:
        return self.paused_until is not None

    def pause(self, now: float) -> None:
        """End the current try. Each pause is twice the last, up to `LONGEST_PAUSE_S`.

        One try can fail several times before Serve has taken it down, which counts only once.
        """
        if not self.paused:
            self.paused_until = now + self.next_pause_s
            self.next_pause_s = min(2 * self.next_pause_s, LONGEST_PAUSE_S)

    def resume_if_due(self, now: float) -> None:
        if self.paused_until is not None and now >= self.paused_until:
            self.paused_until = None
