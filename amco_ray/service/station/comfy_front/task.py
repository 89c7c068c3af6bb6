"""A prompt as a task: its batches are graphs, and its results are files on their servers."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from amco_ray.core.open_task import SentBatch
from amco_ray.errors import Outcome, TaskError
from amco_ray.service.comfy.front.narrator import cached_nodes
from amco_ray.service.comfy.front.plain_json import read_json, write_json
from amco_ray.service.messages import FRAME, BatchReply, Node, PromptEvent
from amco_ray.service.station.comfy_front.front_server import FrontServer
from amco_ray.service.station.comfy_front.open_prompt import OpenPrompt
from amco_ray.service.station.comfy_front.results import OutputCopier, ResultFiles
from amco_ray.service.station.comfy_front.servers import FrontServers
from amco_ray.service.station.comfy_front.staging import stage, unbroken_ranges
from amco_ray.service.station.comfy_front.uploads import UploadStore
from amco_ray.service.station.jobs.prompt_job import PromptResult
from amco_ray.service.station.live_task import Demand, LiveTask
from amco_ray.service.station.results import RunningPart
from amco_ray.service.station.worker_client import WorkerClient

_INTERRUPTED = "execution_interrupted"
_MAY_BE_TRIED_AGAIN = ("failed", "unavailable")


class TaskContext(NamedTuple):
    """The parts of the front that a task uses."""

    servers: FrontServers
    uploads: UploadStore
    result_files: ResultFiles
    folder_of: Callable[[str], Path]
    """Gives a job's folder, by the job's id."""
    on_queue_change: Callable[[], None]


@dataclass(eq=False)
class _Run:
    """One batch of the prompt, on one server."""

    server: FrontServer
    ranges: list[range]
    """The job's images that it draws. There is a graph for each range."""
    copier: OutputCopier
    started: float | None = None
    node: str | None = None
    finished_nodes: list[str] = field(default_factory=list)
    cached_nodes: list[str] = field(default_factory=list)
    outputs: dict[str, Any] = field(default_factory=dict)
    """The outputs whose files have been copied so far."""


class PromptTask(LiveTask[PromptResult]):
    """One try at a prompt, or at the part of its batch that is still missing.

    All that its workers say goes through one inbox. So a client hears of an output only once its
    files can be viewed, and hears everything in order.
    """

    def __init__(
        self, task_id: str, prompt: OpenPrompt, arrived_at: float, context: TaskContext
    ) -> None:
        job = prompt.job
        spec = prompt.spec
        done = {image for result in job.prompt_results for image in result.images}
        self._images = [image for image in range(spec.count) if image not in done]
        self._prompt = prompt
        self._context = context
        self._runs: dict[str, _Run] = {}  # by their batches' ids
        # None says that the batch's call has ended, whether or not it was answered.
        self._inbox: asyncio.Queue[tuple[str, PromptEvent | BatchReply | None]] = asyncio.Queue()
        self._stopped: tuple[_Run, PromptEvent] | None = None
        demand = Demand(
            shape=job.shape,
            images=len(self._images),
            size_mbit=8 * len(prompt.row) / 1e6,
            user=spec.user,
            deadline_s=spec.deadline_s or math.inf,
            rendered_size=spec.size,
            goes_first=spec.goes_first,
            unable=context.servers.workers_to_spare(job.shape, len(self._images), prompt.failed_on),
        )
        super().__init__(task_id, demand, arrived_at)

    @property
    def running_on(self) -> tuple[RunningPart, ...]:
        names = self._prompt.node_names
        return tuple(
            RunningPart(run.server.name, names[run.node][1] if run.node in names else "")
            for run in self._started_runs()
        )

    @property
    def can_wait_for_a_worker(self) -> bool:
        """Whether a server is left that it has not failed on, or one may yet come back."""
        servers = self._context.servers
        shape = self.demand.shape
        failed_on = self._prompt.failed_on
        is_any_untried = any(server.name not in failed_on for server in servers.able_now(shape))
        return is_any_untried or bool(
            servers.likely_to_succeed(shape, self.demand.images, failed_on)
        )

    def stop_sparing_if_stranded(self) -> None:
        """Let it try the servers that it was kept from, once all the others have stayed away."""
        servers = self._context.servers
        shape = self.demand.shape
        if self.open_task.unable and not self._runs:
            spared = servers.workers_to_spare(shape, self.demand.images, self._prompt.failed_on)
            self.open_task.unable.intersection_update(spared)

    def note_interruption(self) -> None:
        """Note the node that it has reached, for its history. Call this before cancelling it."""
        if started_runs := self._started_runs():
            run = started_runs[0]
            node = run.node or ""
            class_type, _ = self._prompt.node_names.get(node, ("", ""))
            data = {"node_id": node, "node_type": class_type, "executed": run.finished_nodes}
            self._stopped = run, PromptEvent(_INTERRUPTED, write_json(data))

    # What the station calls.

    def send(self, batch: SentBatch, worker: WorkerClient, helpers: dict[int, Node]) -> None:
        prompt = self._prompt
        context = self._context
        server = context.servers.by_name[worker.name]
        ranges = unbroken_ranges([self._images[position] for position in batch.images])
        folder = context.folder_of(prompt.job.id)
        copier = OutputCopier(prompt, server, folder, context.result_files, ranges[0].start)
        self._runs[batch.id] = _Run(server, ranges, copier)
        call = worker.send_prompt(
            batch,
            lambda: stage(prompt, ranges, server, context.uploads),
            lambda event: self._inbox.put_nowait((batch.id, event)),
        )
        call.add_done_callback(lambda _: self._inbox.put_nowait((batch.id, None)))

    def add_batch(self, batch: SentBatch, reply: BatchReply, node: str) -> None:
        self._inbox.put_nowait((batch.id, reply))

    def note_failure(self, batch: SentBatch, reply: BatchReply) -> None:
        """Note that it failed on a server. If no other can run it, its history has this error."""
        run = self._runs[batch.id]
        stop = reply.graph_results[-1].stop if reply.graph_results else None
        self._stopped = (run, stop) if stop else None
        self._prompt.failed_on.add(run.server.name)
        if reply.outcome == "out_of_memory":
            run.server.note_out_of_memory(self.demand.shape, len(batch.images))
        else:
            run.server.suspect_change()

    async def assemble_results(self) -> None:
        await self._prompt.is_stored.wait()
        while self.unfinished_images:
            batch_id, item = await self._inbox.get()
            if not (run := self._runs.get(batch_id)):
                continue
            if isinstance(item, PromptEvent):
                await self._pass_on(run, item)
            elif item:
                await self._collect(run, item)
                self._forget(batch_id, is_lost=False)
            else:
                self._forget(batch_id, is_lost=bool(run.started))

    def close(self, outcome: Outcome, problem: str) -> None:
        if self._stopped and outcome in ("invalid", "cancelled"):
            run, stop = self._stopped
            outputs = run.outputs if run in self._runs.values() else {}
            self._results.put_nowait(self._result_of(run, (), outputs, stop))
        for run in self._runs.values():
            run.copier.discard_the_rest()
        self._runs.clear()
        if outcome in _MAY_BE_TRIED_AGAIN:
            self._wait_again()
        super().close(outcome, problem)

    # The inbox.

    async def _pass_on(self, run: _Run, event: PromptEvent) -> None:
        """Tell the client of an event. Of a split batch, it follows the part that started first."""
        data = {} if event.kind == FRAME else read_json(event.data)
        run.started = run.started or time.time()
        if not self._prompt.is_running:
            self._context.on_queue_change()
        narrator = self._prompt.begin_run()
        match event.kind, data:
            case "execution_start", _:
                return
            case "execution_cached", _:
                run.cached_nodes = cached_nodes(data)
            case "executing", {"node": str(node)}:
                if run.node and run.node not in run.finished_nodes:
                    run.finished_nodes.append(run.node)
                run.node = str(data.get("display_node") or node)
            case "executed", {"node": str(node), "output": output}:
                # A split batch's outputs are shown together, once the whole prompt has ended.
                is_whole_batch = len(run.ranges[0]) == self._prompt.spec.count
                if is_whole_batch:
                    run.outputs[node] = await run.copier.copy(output)
                    narrator.show(node, run.outputs[node])
                return
        if run is self._started_runs()[0]:
            if event.kind == FRAME:
                narrator.on_frame(event.data)
            else:
                narrator.on_event(event.kind, data)

    async def _collect(self, run: _Run, reply: BatchReply) -> None:
        """Copy a batch's files, and give out its results. Raises TaskError if a graph stopped."""
        for images, (outputs_json, stop) in zip(run.ranges, reply.graph_results, strict=False):
            run.outputs = await run.copier.copy(read_json(outputs_json))
            if stop:
                self._stopped = run, stop
                raise TaskError(
                    "cancelled" if stop.kind == _INTERRUPTED else "invalid", reply.error
                )
            self._results.put_nowait(self._result_of(run, tuple(images), run.outputs))
            self.finished_images += len(images)

    def _forget(self, batch_id: str, is_lost: bool) -> None:
        """Drop a batch that has ended. `is_lost` says that it had started, and gave no result."""
        self._runs.pop(batch_id).copier.discard_the_rest()
        has_no_server = self.unfinished_images and not self._runs
        if (is_lost or has_no_server) and not self._started_runs():
            self._wait_again()

    def _wait_again(self) -> None:
        """Show the prompt as waiting, if it counted as running."""
        if self._prompt.is_running:
            self._prompt.end_run()
            self._context.on_queue_change()

    def _started_runs(self) -> list[_Run]:
        started = [run for run in self._runs.values() if run.started]
        return sorted(started, key=lambda run: run.started or 0.0)

    def _result_of(
        self,
        run: _Run,
        images: tuple[int, ...],
        outputs: dict[str, Any],
        stop: PromptEvent | None = None,
    ) -> PromptResult:
        data = read_json(stop.data) if stop else None
        if data and "exception_message" in data and self._has_lost_its_keys():
            data["exception_message"] = (
                f"{data['exception_message']}\nThe service has restarted since this was queued, "
                "and never stores the keys in extra_data. If this node needs one, queue it again."
            )
        return PromptResult(
            images=images,
            node=run.server.name,
            started=run.started or time.time(),
            cached_nodes=tuple(node for node in run.cached_nodes if node.isprintable()),
            outputs=write_json(outputs).decode(),
            files=run.copier.hand_over(outputs),
            stop_kind=stop.kind if stop else "",
            stop=write_json(data).decode() if stop else "",
        )

    def _has_lost_its_keys(self) -> bool:
        return self._prompt.spec.had_keys and not self._prompt.secrets
