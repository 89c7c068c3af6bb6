"""Running one batch, from its loads to its reply, and learning from its times."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping

from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.service.comfy.timing import PromptTimes
from amco_ray.service.messages import (
    BatchOutcome,
    DrawRequest,
    Node,
    PastRun,
    PromptEvent,
    PromptRequest,
)
from amco_ray.service.worker.backends.protocol import Drawing, PromptOutcome
from amco_ray.service.worker.drawing import DrawnBatch, server_times_of
from amco_ray.service.worker.encoding import ImageEncoder
from amco_ray.service.worker.failures import note_failure
from amco_ray.service.worker.health import WorkerHealth
from amco_ray.service.worker.helper_client import HelperClient, HelpSummary
from amco_ray.service.worker.model_runner import ModelRunner
from amco_ray.service.worker.pending import PendingBatches
from amco_ray.service.worker.profile_publisher import ProfilePublisher
from amco_ray.service.worker.reader import Reader
from amco_ray.service.worker.watchdog import Aborted

logger = logging.getLogger("ray.serve")


class BatchExecutor:
    """Runs a worker's batches, whether they are images or ComfyUI prompts, and answers them.

    It marks the next batch as running before it answers the last one. Otherwise the report in that
    reply would make a station take this worker for idle.
    """

    def __init__(
        self,
        *,
        queue: WorkerQueue,
        pending: PendingBatches,
        runner: ModelRunner,
        encoder: ImageEncoder,
        reader: Reader,
        helper_client: HelperClient,
        health: WorkerHealth,
        publisher: ProfilePublisher,
        record_run: Callable[[PastRun], None],
    ) -> None:
        self._queue = queue
        self._pending = pending
        self._runner = runner
        self._encoder = encoder
        self._reader = reader
        self._helper_client = helper_client
        self._health = health
        self._publisher = publisher
        self._record_run = record_run
        self._deliveries: set[asyncio.Task[None]] = set()
        self._last_loaded: QueuedBatch | None = None  # the latest batch whose loads have ended

    def advance_queue(self) -> QueuedBatch | None:
        """Drop the batches that have expired, and mark the next one as running."""
        now = time.monotonic()
        for expired in self._queue.drop_expired(now):
            self._pending.answer(expired.id, "expired")
        self._runner.clear_abort()
        if self._publisher.remote_server_is_down:
            return None
        return self._queue.start_next(now)

    def is_loading(self) -> bool:
        """Whether a batch has yet to load, or a calibration, which may load, has the device."""
        if running := self._queue.running:
            return running is not self._last_loaded
        return self._runner.device_lock.locked()

    # A batch of images.

    async def draw(
        self, batch: QueuedBatch, request: DrawRequest, helpers: Mapping[int, Node]
    ) -> None:
        """Draw the running batch. This returns before its images are encoded and sent."""
        self._helper_client.begin_batch(batch, request, helpers)
        failure = None
        try:
            drawn = await self._load_and_draw(batch, request)
        except Exception as error:
            drawn = DrawnBatch(drawings=[], max_images=batch.images)
            failure = note_failure(error, batch.task_id, self._publisher)
        help_summary = self._helper_client.end_batch()
        outcome = failure.outcome if failure else "done"
        if outcome == "pipeline_error":
            await self._health.check_device()

        compute_s = self._finish_drawing(batch, outcome, drawn, help_summary.saved_s)
        self.advance_queue()
        if failure:
            self._pending.answer(
                batch.id,
                outcome,
                compute_s=compute_s,
                error=failure.message,
                helpers=help_summary.shared_steps,
            )
            return
        delivery = asyncio.create_task(
            self._deliver(batch, request, drawn.drawings, compute_s, help_summary)
        )
        self._deliveries.add(delivery)
        delivery.add_done_callback(self._deliveries.discard)

    async def _load_and_draw(self, batch: QueuedBatch, request: DrawRequest) -> DrawnBatch:
        waited_s = 0.0
        if read := self._reader.read_in_the_way_of(batch.shape):
            waited_s = await self._runner.wait_for_read(read, request)
        # The queue has decided which models stay in memory. The load evicts the others.
        times = await self._runner.load(request, keep=self._queue.memory)
        if not times.is_deferred:
            self._queue.record_load_times(times.model_s, times.loras_s, times.to_device_s, waited_s)
        self._last_loaded = batch
        self._reader.wake()
        if (times.model_s or waited_s) and self._pending.was_given_up(batch.id):
            raise Aborted  # it was given up during the load
        return await self._runner.draw(request)

    def _finish_drawing(
        self, batch: QueuedBatch, outcome: BatchOutcome, drawn: DrawnBatch, saved_s: float
    ) -> float:
        """Do as `_finish_batch` does, and learn from any lack of memory too."""
        was_halved = drawn.max_images < batch.images
        was_redrawn = any(drawing.ran_out_of_memory for drawing in drawn.drawings)
        ran_normally = outcome == "done" and not (was_halved or was_redrawn)
        times = server_times_of(drawn.drawings)
        compute_s = self._finish_batch(batch, outcome, ran_normally, times, saved_s)
        if was_halved:
            self._queue.cost = self._queue.cost.with_batch_limit(batch.shape, drawn.max_images)
        if was_redrawn:
            self._publisher.publish()  # the profile says how it saves memory
        return compute_s

    async def _deliver(
        self,
        batch: QueuedBatch,
        request: DrawRequest,
        drawings: list[Drawing],
        compute_s: float,
        help_summary: HelpSummary,
    ) -> None:
        """Encode a batch's images and answer it, while the next batch is being drawn."""
        failure = None
        try:
            images = await self._encoder.encode(request, drawings)
        except Exception as error:
            images = ()
            failure = note_failure(error, batch.task_id, self._publisher)
        self._pending.answer(
            batch.id,
            failure.outcome if failure else "done",
            images=images,
            compute_s=compute_s,
            error=failure.message if failure else "",
            helpers=help_summary.shared_steps,
        )

    # A ComfyUI prompt.

    async def run_prompt(
        self, batch: QueuedBatch, request: PromptRequest, send: Callable[[PromptEvent], None]
    ) -> None:
        """Run the running batch's graphs on the remote server. Its events go to `send`."""
        try:
            ran = await self._runner.run_prompt(request, send)
        except Exception as error:
            failure = note_failure(error, batch.task_id, self._publisher)
            ran = PromptOutcome(failure.outcome, error=failure.message)
        ran_to_its_end = ran.server_times is not None
        compute_s = self._finish_batch(batch, ran.outcome, ran_to_its_end, ran.server_times)
        self.advance_queue()
        self._pending.answer(
            batch.id, ran.outcome, compute_s=compute_s, error=ran.error, graph_results=ran.results
        )

    # Either kind.

    def _finish_batch(
        self,
        batch: QueuedBatch,
        outcome: BatchOutcome,
        ran_normally: bool,
        times: PromptTimes | None,
        saved_s: float = 0.0,
    ) -> float:
        """Take the batch off the queue, learn from it, and return its time."""
        self._runner.sync_memory_state()
        now = time.monotonic()
        if times:
            self._queue.record_load_times(times.model_s, times.loras_s, waited_s=times.waited_s)
            ran_normally = ran_normally and times.is_typical
        compute_s = self._queue.finish(now, ran_normally, saved_s)
        self._record_run(
            PastRun(task=batch.task_id, images=batch.images, started_s=now - compute_s, ended_s=now)
        )
        logger.info(
            "request %s: batch of %d %s in %.3f s", batch.task_id, batch.images, outcome, compute_s
        )
        return compute_s
