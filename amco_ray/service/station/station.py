"""A request's way through a station: limits, preparation, a plan, and its pictures."""

import asyncio
import contextlib
import hmac
import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Iterator

from amco_ray.core.admission import Refused, turn_delay_s
from amco_ray.core.cost import Shape
from amco_ray.core.open_task import OpenTask
from amco_ray.core.task import Plan, View
from amco_ray.errors import Outcome, TaskError
from amco_ray.pictures.picture import format_size
from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import Membership, Node, WorkerApi
from amco_ray.service.station.batch_router import BatchRouter
from amco_ray.service.station.defaults import as_stored, with_defaults
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.image_task import ImageTask
from amco_ray.service.station.limits import checked_spec
from amco_ray.service.station.live_task import LiveTask
from amco_ray.service.station.metrics import Metrics
from amco_ray.service.station.preparation import PreparedRequest, prepare
from amco_ray.service.station.results import ImageResult, PlannedShard, TaskSummary
from amco_ray.service.station.task_log import TaskLog

logger = logging.getLogger("ray.serve")
_UNTIMED_DEADLINE_PER_IMAGE_S = 900.0


class QueueFull(TaskError):
    """A refusal because `limits.queued_images` has been reached."""


class Station:
    """One node's station: it takes requests, plans each with the policy, and sees it to its end.

    All methods run on one event loop.
    """

    def __init__(
        self,
        name: str,
        config: ServiceConfig,
        membership: Membership,
        connect: Callable[[str], WorkerApi],
    ) -> None:
        self.name = name
        self.config = config
        self.membership = membership
        self.planner = membership.policy.load()
        self.head_up = True
        self.on_task_end: Callable[[], None] = lambda: None
        """Called whenever a task ends, which makes room. The JobDispatcher sets it."""
        self._tasks: dict[str, LiveTask] = {}
        self._assembling: dict[str, asyncio.Task[None]] = {}
        self._images_in_preparation = 0

        self.metrics = Metrics(lambda: self.workers, lambda: self.planner)
        self.metrics.add_gauge(
            "head_up", "1 if the head answers this station.", lambda: self.head_up
        )
        self._task_log = TaskLog(config.log_dir, name)
        self._batch_router = BatchRouter(
            name, config, membership, connect, self._tasks, self.end, self.metrics
        )
        self._scheduler = self._batch_router.scheduler
        self.workers = self._batch_router.workers

    def apply_membership(self, membership: Membership) -> None:
        """Take up new nodes, and a new policy. Tasks in progress keep their plans."""
        if membership.serial < self.membership.serial:
            return
        if membership.policy != self.membership.policy:
            self.planner = membership.policy.load()
        self.membership = membership
        self._batch_router.apply_membership(membership)

    def node(self, name: str) -> Node | None:
        return next((node for node in self.membership.nodes if node.name == name), None)

    def user_id(self, user: str) -> str:
        """The keyed hash of a user's name, which is all that is ever kept of who asked."""
        key = self.membership.user_hash_key
        return hmac.digest(key, user.encode(errors="replace"), "sha256")[:8].hex()

    async def close(self) -> None:
        self._batch_router.close()
        await self._task_log.close()

    # A request, step by step. Each step raises UserError or TaskError.

    async def submit(self, task_id: str, spec: ImageSpec, arrived_at: float) -> ImageTask:
        """Check a request, prepare it, and start it. The caller then reads the task's `results`."""
        spec = await checked_spec(spec, self.config.limits)
        self.check_queue_room(spec.count)  # each picture needs at least one image
        task = ImageTask(task_id, await self.prepare(spec, arrived_at), arrived_at)
        self.start(task)
        return task

    async def return_unchanged(
        self, task_id: str, spec: ImageSpec, arrived_at: float
    ) -> tuple[PreparedRequest, TaskSummary, list[ImageResult]]:
        """Answer a request whose strength is 0, in place of `submit`.

        It needs no worker or plan.
        """
        spec = await checked_spec(spec, self.config.limits)
        self.check_queue_room(spec.count)
        prepared = await self.prepare(spec, arrived_at)
        with self._counted_as_queued(spec.count):
            results = [await prepared.unchanged_picture(i, self.name) for i in range(spec.count)]
        summary = TaskSummary(
            id=task_id,
            model=prepared.draw_request.model,
            policy=self.planner.name,
            plan=(),
            predicted_makespan_s=0.0,
            makespan_s=time.monotonic() - arrived_at,
            deadline_s=0.0,
            rendered_size=format_size(results[0].size),
            emulated=False,
            warnings=prepared.spec.warnings,
        )
        return prepared, summary, results

    def check_queue_room(self, images: int) -> None:
        """Raises QueueFull if so many more images would pass `limits.queued_images`.

        Pictures that are being decoded or pasted count as queued, like those at the workers.
        """
        cluster = self.workers.cluster
        limit = self.config.limits.queued_images
        in_flight = sum(task.unfinished_images for task in self._tasks.values())
        queued = max(in_flight, cluster.queued_images()) + self._images_in_preparation
        if queued and queued + images > limit:
            wait_s = cluster.backlog_s(time.monotonic()).mean() * images / queued
            message = f"{queued} images are queued, and the limit is {limit}"
            raise QueueFull("refused", message, float(wait_s))

    async def prepare(
        self, spec: ImageSpec, arrived_at: float, is_stored: bool = False
    ) -> PreparedRequest:
        """Look its names up, and decode its uploads. A stored job has its defaults already."""
        with self._counted_as_queued(spec.count):
            async with _deadline(arrived_at, spec.deadline_s):
                loras = [lora.name for lora in spec.loras]
                catalogue = await self.workers.look_up(spec.model, loras, spec.vae)
                if is_stored:
                    spec = as_stored(spec, catalogue)
                else:
                    spec = with_defaults(spec, self.config, catalogue)
                assert spec.model
                return await prepare(spec, catalogue.models[spec.model], self.config)

    @contextlib.contextmanager
    def _counted_as_queued(self, images: int) -> Iterator[None]:
        self._images_in_preparation += images
        try:
            yield
        finally:
            self._images_in_preparation -= images

    def start(self, task: LiveTask, record_refusal: bool = True) -> None:
        """Plan a task, and send it to the workers.

        `record_refusal` is off for a job that will try again, whose refusals are not logged.
        """
        self.check_queue_room(task.demand.images)
        task.open_task, view = self._open_task(task)
        plan = self.planner.plan(task.open_task.policy_task, view)
        self.metrics.record_decision(time.monotonic() - task.open_task.opened_at)
        task.log_row = self._task_log.begin_row(task.open_task, view, self._scheduler.cluster)
        task.initial_summary = self._summarise(task, plan)
        self._tasks[task.id] = task
        try:
            admitted_plan = self._batch_router.send_task(task, view, plan)
        except Refused as refusal:
            if record_refusal:
                self.end(task, "refused")
            self._tasks.pop(task.id, None)
            raise TaskError("refused", str(refusal), refusal.retry_after_s) from None
        if admitted_plan is not plan:
            task.initial_summary = self._summarise(task, admitted_plan)
        shares = {shard.node: shard.images for shard in task.initial_summary.plan}
        logger.info("request %s: planned %s", task.id, shares)
        self._assembling[task.id] = asyncio.create_task(self._run_to_end(task))

    async def _run_to_end(self, task: LiveTask) -> None:
        # A default deadline is not known before the plan, so admission counted it from there.
        counted_from = task.arrived_at if task.demand.deadline_s else task.open_task.opened_at
        try:
            async with _deadline(counted_from, task.initial_summary.deadline_s):
                await task.assemble_results()
        except TaskError as error:
            self.end(task, error.outcome, str(error))
        except Exception as error:
            logger.exception("request %s: cannot finish a picture", task.id)
            self.end(task, "failed", f"a picture could not be finished: {type(error).__name__}")
        else:
            self.end(task, "ok")

    def cancel_if_unfinished(self, task: LiveTask) -> None:
        """Stop a task's work. Whoever started it calls this once they no longer wait for it."""
        self.end(task, "cancelled")

    def end(self, task: LiveTask, outcome: Outcome, problem: str = "") -> None:
        """End a task. The first call decides its outcome, and later ones do nothing."""
        if self._tasks.pop(task.id, None) is None:
            return
        task.close(outcome, problem)
        if assembling := self._assembling.pop(task.id, None):
            assembling.cancel()
        if outcome != "ok":
            self._scheduler.close_task(task.open_task)
        self.metrics.record_task_end(task)
        self._task_log.add_row(task, [client.name for client in self.workers.clients])
        self.on_task_end()
        logger.info("request %s: %s after %.3f s", task.id, outcome, task.makespan_s)

    # Questions.

    async def plan(self, spec: ImageSpec) -> Plan:
        """What the policy would do with this request now. Nothing runs."""
        spec = await checked_spec(spec, self.config.limits)
        prepared = await self.prepare(spec, time.monotonic())
        task = ImageTask("plan", prepared, time.monotonic())
        task.demand = task.demand._replace(user="", deadline_s=None)
        open_task, view = self._open_task(task)
        return self.planner.plan(open_task.policy_task, view)

    def is_working_on(self, task: LiveTask) -> bool:
        return task.id in self._tasks

    def turn_delay_s(self, shape: Shape, images: int) -> float:
        """How long after its arrival a task of this size takes its turn."""
        if self.planner.queueing != "fair" or not self.workers.cluster.able_workers(shape):
            return 0.0
        return turn_delay_s(images, self._scheduler.typical_image_s(shape))

    def fraction_drawn(self, task: LiveTask) -> float | None:
        """An estimate of how much of a task is drawn, or None if no worker has begun it."""
        now = time.monotonic()
        drawn_in_running_batches = [
            worker.running.images * share
            for worker in self.workers.cluster.workers
            if worker.running and worker.running.task_id == task.id
            if (share := worker.share_drawn(now)) is not None
        ]
        returned_images = task.demand.images - len(task.open_task.missing)
        if not (drawn_in_running_batches or returned_images):
            return None
        return min((returned_images + sum(drawn_in_running_batches)) / task.demand.images, 1)

    def _open_task(self, task: LiveTask) -> tuple[OpenTask, View]:
        """The scheduler's task and its view, with nothing sent yet."""
        demand = task.demand
        shape = demand.shape
        if not self.workers.cluster.able_workers(shape, demand.unable):
            if shape.graph:
                needs = "all that this graph needs"
            else:
                needs = " and ".join(map(repr, (shape.model, *shape.loras, *shape.other_files)))
            raise TaskError("unavailable", f"no worker that is up has {needs}")
        now = time.monotonic()
        left_s = None
        if demand.deadline_s:
            # Admission refuses it if there is no time left, but takes 0 for no deadline.
            left_s = max(task.arrived_at + demand.deadline_s - now, 1e-9)
        return self._scheduler.new_task(
            task.id,
            demand.images,
            shape,
            size_mbit=demand.size_mbit,
            queueing=self.planner.queueing,
            now=now,
            deadline_s=left_s,
            deadline_per_image_s=self._deadline_per_image_s(shape),
            user=demand.user,
            goes_first=demand.goes_first,
            unable=demand.unable,
        )

    def _deadline_per_image_s(self, shape: Shape) -> float:
        """The default deadline for each image, which is longer for a remote model's first use.

        A server tells nothing of a model's size, so its first picture may take any time.
        """
        if self.workers.is_untimed_on_servers(shape):
            return max(self.config.deadline_per_image_s, _UNTIMED_DEADLINE_PER_IMAGE_S)
        return self.config.deadline_per_image_s

    def _summarise(self, task: LiveTask, plan: Plan) -> TaskSummary:
        demand = task.demand
        clients = self.workers.clients
        shards = [PlannedShard(clients[shard.worker].name, shard.images) for shard in plan.shards]
        deadline_s = float(demand.deadline_s or task.open_task.policy_task.deadline_s)
        return TaskSummary(
            id=task.id,
            model=demand.shape.model,
            policy=self.planner.name,
            plan=tuple(shards),
            predicted_makespan_s=float(plan.makespan_s),
            makespan_s=0.0,
            deadline_s=deadline_s if math.isfinite(deadline_s) else 0.0,
            rendered_size=demand.rendered_size,
            emulated=self.workers.any_emulated,
            warnings=demand.warnings,
        )


@contextlib.asynccontextmanager
async def _deadline(counted_from: float, deadline_s: float | None) -> AsyncIterator[None]:
    """What runs within is cancelled at the deadline, if there is one, and raises TaskError."""
    left_s = counted_from + deadline_s - time.monotonic() if deadline_s else None
    timeout = asyncio.timeout(left_s)
    try:
        async with timeout:
            yield
    except TimeoutError:
        if not timeout.expired():  # it is the work's own error
            raise
        raise TaskError("expired", f"the deadline of {deadline_s:.3g} s passed") from None
