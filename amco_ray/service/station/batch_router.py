"""Between a station's scheduler and its workers: batches go out, and news comes back."""

import asyncio
import time
from collections.abc import Callable, Mapping

import numpy as np

from amco_ray.core.cost import Shape
from amco_ray.core.open_task import OpenTask, SentBatch
from amco_ray.core.scheduler import Scheduler
from amco_ray.core.task import Plan, View
from amco_ray.errors import Outcome
from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import BatchReply, Heartbeat, Membership, WorkerApi
from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.rpc.client import is_listening
from amco_ray.service.rpc.frames import Address
from amco_ray.service.station.live_task import LiveTask
from amco_ray.service.station.metrics import Metrics
from amco_ray.service.station.worker_pool import WorkerPool

_MUCH_SHORTER_WAIT = 0.25  # as a share of a batch's present wait, which makes a move worth it
_OTHER_GRAPHS = "(other graphs)"  # a label in metrics, which takes no value that a client chose
_NODE_DYING_S = 5.0  # how long to wait for a node's station to die after its worker
_NODE_CHECKS = 5  # of that station in that time; one at the end could miss a quick restart


class BatchRouter:
    """The link between the core's Scheduler and the real workers, on a real clock.

    It carries the scheduler's batches to the workers, and tells it of their replies and heartbeats.
    Images that come back go to their LiveTask.
    """

    def __init__(
        self,
        station: str,
        config: ServiceConfig,
        membership: Membership,
        connect: Callable[[str], WorkerApi],
        tasks: Mapping[str, LiveTask],
        fail_task: Callable[[LiveTask, Outcome, str], None],
        metrics: Metrics,
    ) -> None:
        index = [node.name for node in membership.nodes].index(station)
        self.scheduler = Scheduler(
            station=index, nodes=0, transport=self, rng=np.random.default_rng()
        )
        self.workers = WorkerPool(config, self.scheduler.cluster, connect, self)
        self._tasks = tasks
        self._fail_task = fail_task
        self._metrics = metrics
        self._shared_queue_timer: asyncio.TimerHandle | None = None
        self._verdicts: set[asyncio.Task[None]] = set()
        self.apply_membership(membership)

    def apply_membership(self, membership: Membership) -> None:
        self._nodes = membership.nodes
        self.workers.apply_membership(membership)

    def close(self) -> None:
        self.workers.close()
        for verdict in self._verdicts:
            verdict.cancel()

    def send_task(self, task: LiveTask, view: View, plan: Plan) -> Plan:
        """Admit a task and send its batches. Returns the plan that was used. Raises Refused."""
        plan = self.scheduler.start_task(task.open_task, view, plan, time.monotonic())
        self._set_shared_queue_timer()
        return plan

    # What the scheduler calls.

    def send(self, batch: SentBatch) -> None:
        helpers = {helper.worker: self._nodes[helper.worker] for helper in batch.helpers}
        self._tasks[batch.task.id].send(batch, self.workers.clients[batch.worker], helpers)

    def recall(self, batch: SentBatch) -> None:
        self.workers.clients[batch.worker].recall(batch)

    def cancel(self, batch: SentBatch) -> None:
        self.workers.clients[batch.worker].cancel(batch)

    def suggest(self, worker: int, shape: Shape) -> None:
        self.workers.clients[worker].suggest(shape)

    # What the workers' clients call.

    @property
    def busy(self) -> bool:
        return bool(self._tasks)

    def on_profile(self, worker: int, profile: WorkerProfile) -> None:
        self.workers.on_profile(worker, profile)

    def on_heartbeat(self, worker: int, heartbeat: Heartbeat, at: float) -> None:
        if heartbeat.stalled and not self._is_worth_waiting_for(worker, heartbeat):
            # A batch that only waited behind the hang is not to blame for it.
            hung_on_a_batch = heartbeat.report.running is not None
            self._give_up_on(worker, blame=hung_on_a_batch and not self._is_remote(worker))
        else:
            self.scheduler.on_report(worker, heartbeat.report, at)
            self._balance()

    def on_reply(self, batch: SentBatch, reply: BatchReply) -> None:
        if not (task := self._tasks.get(batch.task.id)):
            return
        now = time.monotonic()
        match reply.outcome:
            case "done":
                if self.scheduler.on_batch_done(batch, reply.report, reply.held_s, now):
                    self._take_images(task, batch, reply, now)
            case "recalled":
                self.scheduler.on_batch_recalled(batch, reply.report, now)
            case "server_unavailable":
                if reply.error:
                    task.last_error = reply.error
                    batch.task.record_server_death(batch)
                self._give_up_on(batch.worker, blame=False)
            case "pipeline_error":
                task.last_error = reply.error
                self.scheduler.on_pipeline_error(batch, reply.report, now)
                self._fail_if_it_breaks_pipelines(task)
            case "load_failed" | "file_mismatch" | "out_of_memory" | "unfit_server":
                task.note_failure(batch, reply)
                if not self.scheduler.on_load_failed(batch, reply.report, now):
                    self._fail_task(task, _outcome_if_no_worker_can_run(task, reply), reply.error)
            case "expired" | "cancelled":  # we wait for no reply to a batch that we cancel
                self._fail_task(task, "expired", "the deadline passed while this was queued")
        self._balance()

    def on_lost(self, worker: int, blame: bool) -> None:
        self._give_up_on(worker, blame, its_station=self._nodes[worker].station)

    def _give_up_on(self, worker: int, blame: bool, its_station: Address | None = None) -> None:
        """Plan a worker's images again. Pass `its_station` if its whole node may have died."""
        for open_task in self.scheduler.on_worker_lost(worker, time.monotonic(), blame):
            task = self._tasks[open_task.id]
            if open_task.breaks_pipelines and its_station and _may_be_pardoned(open_task):
                self.scheduler.suspend_task(open_task)
                verdict = asyncio.create_task(self._fail_unless_node_died(task, its_station))
                self._verdicts.add(verdict)
                verdict.add_done_callback(self._verdicts.discard)
            else:
                self._fail_if_it_breaks_pipelines(task)
        self._balance()

    async def _fail_unless_node_died(self, task: LiveTask, its_station: Address) -> None:
        """Fail a task under which one worker too many has died, unless its station died too.

        A crash ends only the worker. Whole nodes end for other reasons, and often together, as
        when a head that was cut off makes them restart.
        """
        interval_s = _NODE_DYING_S / _NODE_CHECKS
        node_died = False
        # Wait the whole time even once the answer is known, so that other dying nodes are gone too.
        for _ in range(_NODE_CHECKS):
            await asyncio.sleep(interval_s)
            node_died = node_died or not await is_listening(its_station, timeout_s=interval_s)
        if self._tasks.get(task.id) is not task:
            return
        if node_died:
            task.open_task.pardon()
            self.scheduler.resume_task(task.open_task, time.monotonic())
        self._fail_if_it_breaks_pipelines(task)
        self._balance()

    def _take_images(self, task: LiveTask, batch: SentBatch, reply: BatchReply, now: float) -> None:
        node = self.workers.clients[batch.worker].name
        task.add_batch(batch, reply, node)
        task.drawn_at = now
        task.last_compute_s = reply.compute_s
        task.last_transfer_s = max(0.0, now - batch.sent_at - reply.held_s)
        shape = task.demand.shape
        is_listed = not shape.graph or shape.model in self.workers.catalogue.models
        if not reply.error:
            model = shape.model if is_listed else _OTHER_GRAPHS
            self._metrics.record_batch(node, model, len(batch.images), reply.helpers)

    def _is_remote(self, worker: int) -> bool:
        profile = self.workers.clients[worker].profile
        return bool(profile and profile.remote)

    def _is_worth_waiting_for(self, worker: int, heartbeat: Heartbeat) -> bool:
        """Whether a stalled worker keeps its batches, since its remote server may only be busy.

        It keeps work that no other worker can do. A batch that waits behind other people's work
        also keeps its place, unless it would wait far less elsewhere. Otherwise it would only go
        from the back of one queue to the back of another.
        """
        report = heartbeat.report
        if report.takes_no_work or not self._is_remote(worker):
            return False
        waits_its_turn = report.share_drawn == 0
        if waits_its_turn and not report.running:  # only a probe waits, and gives way to any batch
            return True
        # With no batch, it has stalled on a probe, which has the shape of its cost model.
        shape = report.running.shape if report.running else report.cost.shape
        cluster = self.scheduler.cluster
        others = [cluster.workers[other].report for other in cluster.able_workers(shape, [worker])]
        if waits_its_turn:
            longest_s = _MUCH_SHORTER_WAIT * report.others_s
            others = [other for other in others if other and other.others_s <= longest_s]
        return not others

    def _fail_if_it_breaks_pipelines(self, task: LiveTask) -> None:
        if task.open_task.breaks_pipelines:
            problem = f"this request broke the pipeline, and is not retried: {task.last_error}"
            self._fail_task(task, "failed", problem)

    def _balance(self) -> None:
        """Find work for idle workers."""
        if self.scheduler.busy:
            self.scheduler.balance(time.monotonic())
            self._set_shared_queue_timer()

    def _set_shared_queue_timer(self) -> None:
        """Balance again when the shared queue is next due. Only one baseline has such a queue."""
        if self._shared_queue_timer:
            self._shared_queue_timer.cancel()
        if due_at := self.scheduler.shared_queue.due_at:
            wait_s = due_at - time.monotonic()
            self._shared_queue_timer = asyncio.get_running_loop().call_later(wait_s, self._balance)


def _may_be_pardoned(task: OpenTask) -> bool:
    """Whether it has had no pardon yet, and has the time to wait for one.

    A job whose deadline passed in the wait would be queued again, and could crash more workers.
    """
    left_s = task.opened_at + task.policy_task.deadline_s - time.monotonic()
    return not task.is_pardoned and left_s > 2 * _NODE_DYING_S


def _outcome_if_no_worker_can_run(task: LiveTask, last_reply: BatchReply) -> Outcome:
    if task.can_wait_for_a_worker:
        return "unavailable"
    return "failed" if last_reply.outcome == "load_failed" else "invalid"
