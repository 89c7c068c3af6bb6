"""Estimating how long the work will take that other people have queued on a server."""

_SHORTEST_RUN_S = 0.05  # a prompt that leaves sooner was cached or deleted, and teaches nothing
_LEARNING_RATE = 0.5


class OthersBacklog:
    """An estimate of other people's work on a server, from the length of its queue.

    A prompt is taken to last as long as others' prompts lately did.
    """

    def __init__(self) -> None:
        self.ours_is_queued = False
        """Whether one of the queue's prompts, waiting or running, is the one that we wait for."""
        self.ours_is_leaving = False
        """Whether a waiting prompt of ours is about to be deleted, which ends nobody's run."""
        self.ours_follows_others = False
        """Whether others' prompts may have run between our latest and the one before it."""
        self._ours_is_running = False
        self._others_have_run = True
        self._length = 0
        self._running_since = 0.0
        self._typical_s: float | None = None

    @property
    def prompts(self) -> int:
        """How many of the prompts in the queue are other people's."""
        our_prompts = 1 if self.ours_is_queued else 0
        return max(0, self._length - our_prompts)

    def on_queue_length(self, length: int, now: float) -> None:
        """Take in the queue's new length, which counts the running prompt too."""
        gone = self._length - length
        if gone > 0 and self.ours_is_leaving:
            self.ours_is_leaving = False
        elif gone > 0 and not self._ours_is_running:
            self._others_have_run = True
            if gone == 1:
                self._learn(run_s=now - self._running_since)
                self._running_since = now
        elif not self._length:
            self._running_since = now
        self._length = length

    def on_ours_started(self, now: float) -> None:
        self.ours_follows_others = self._others_have_run
        self.ours_is_leaving = False
        self._others_have_run = False
        self._ours_is_running = True
        self._running_since = now

    def on_ours_ended(self, now: float) -> None:
        """A server tells of a prompt's end just after it tells of the shorter queue."""
        self._ours_is_running = False
        self._running_since = now

    def backlog_s(self, guess_s: float, now: float) -> float:
        """How long others' prompts will take. Until one is seen to end, each takes `guess_s`."""
        prompts = self.prompts
        typical_s = self._typical_s or guess_s
        if not prompts or (self._ours_is_running and self.ours_is_queued):
            return prompts * typical_s
        # As in a worker's own queue, one that is overdue needs as long again as it has overrun.
        running_s = abs(typical_s - (now - self._running_since))
        return running_s + (prompts - 1) * typical_s

    def _learn(self, run_s: float) -> None:
        if run_s > _SHORTEST_RUN_S:
            typical_s = self._typical_s or run_s
            self._typical_s = typical_s + _LEARNING_RATE * (run_s - typical_s)
