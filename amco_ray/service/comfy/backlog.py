"""Estimating how long the work will take that other people have queued on a server."""

_SHORTEST_RUN_S = 0.05  # a prompt that leaves sooner was cached or deleted, and teaches nothing
_LEARNING_RATE = 0.5


class OthersBacklog:
    """Follows the length of a server's queue, which is all that it tells every client.

    A prompt is taken to last as long as others' prompts lately did.
    """

    def __init__(self) -> None:
        self.ours_is_queued = False
        """Whether one of the queue's prompts, waiting or running, is the one that we wait for."""
        self.ours_is_running = False
        self._length = 0
        self._running_since = 0.0
        self._typical_s: float | None = None

    @property
    def prompts(self) -> int:
        return max(0, self._length - self.ours_is_queued)

    def on_queue_length(self, length: int, now: float) -> None:
        """The length counts the running prompt too."""
        run_s = now - self._running_since
        if length == self._length - 1 and not self.ours_is_running and run_s > _SHORTEST_RUN_S:
            typical_s = self._typical_s or run_s
            self._typical_s = typical_s + _LEARNING_RATE * (run_s - typical_s)
        if length < self._length or not self._length:
            self._running_since = now
        self._length = length

    def backlog_s(self, guess_s: float, now: float) -> float:
        """`guess_s` stands for a prompt's time until one has been seen to end."""
        prompts, typical_s = self.prompts, self._typical_s or guess_s
        if not prompts or self.ours_is_running:
            return prompts * typical_s
        # As in a worker's own queue, one that is overdue needs as long again as it has overrun.
        running_s = abs(typical_s - (now - self._running_since))
        return running_s + (prompts - 1) * typical_s
