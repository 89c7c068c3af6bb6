"""A prompt's way through the front: queueing it, cancelling it, and clearing it away."""

import asyncio
import logging
import time
import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

from amco_ray.errors import TaskError
from amco_ray.pictures.picture import format_size
from amco_ray.service.comfy.front.clients import Clients
from amco_ray.service.comfy.front.errors import ComfyError
from amco_ray.service.comfy.front.narrator import timestamp
from amco_ray.service.comfy.front.needs import GraphNeeds
from amco_ray.service.comfy.front.plain_json import write_json
from amco_ray.service.comfy.front.submission import MAX_ID_LENGTH, Submission, read_submission
from amco_ray.service.notifier import wait_for
from amco_ray.service.station.comfy_front import history
from amco_ray.service.station.comfy_front.index import PromptIndex
from amco_ray.service.station.comfy_front.intake import ExaminedPrompt, Intake
from amco_ray.service.station.comfy_front.listings import spec_of
from amco_ray.service.station.comfy_front.open_prompt import OpenPrompt
from amco_ray.service.station.comfy_front.servers import FrontServers, no_server_can_run
from amco_ray.service.station.comfy_front.task import PromptTask, TaskContext
from amco_ray.service.station.comfy_front.uploads import UploadStore
from amco_ray.service.station.jobs.job import (
    NEVER,
    Job,
    JobError,
    JobOptions,
    created_now,
    new_job_id,
)
from amco_ray.service.station.jobs.local import LocalJobs
from amco_ray.service.station.jobs.prompt_job import PromptSpec
from amco_ray.service.station.jobs.quota import RECORD_BYTES
from amco_ray.service.station.station import Station

logger = logging.getLogger("ray.serve")

_RETRY_S = 1.0
_TIDY_S = 10.0
_START_S = 10.0  # the longest that a caller waits for the stored prompts to be read
_CANCEL_S = 5.0
# A prompt fails once no server could run it for this long. A network disk may be briefly away.
_UNRUNNABLE_S = 60.0
_FORGOTTEN_S = 600.0  # files outlast their history by this long, as clients may still fetch them
_BYTES_PER_PIXEL = 2  # set aside for a prompt's pictures; they claim more if they need it


class Caller(NamedTuple):
    """Who is asking, as keyed hashes."""

    user: str
    program: str
    """The user together with the program that they use."""


class ComfyFront:
    """The state behind a station's ComfyUI port. All methods run on the station's event loop."""

    def __init__(self, station: Station, jobs: LocalJobs) -> None:
        self.station = station
        self._jobs = jobs
        store = jobs.store
        self._store = store
        self.clients = Clients()
        self.servers = FrontServers(station)
        self.index = PromptIndex(store, self.clients)
        self.uploads = UploadStore(store.uploads_folder, store.claim_room(), station.config.limits)
        self._intake = Intake(station, self.servers, self.uploads, self.index.result_files)
        self._context = TaskContext(
            servers=self.servers,
            uploads=self.uploads,
            result_files=self.index.result_files,
            folder_of=store.folder_of,
            on_queue_change=self.index.tell_status_soon,
        )
        self._tasks = weakref.WeakValueDictionary[str, PromptTask]()  # by their jobs' ids
        self._next_number = 0
        self._is_loaded = asyncio.Event()
        self._problem = "the stored prompts are still being read"
        self._accepting: set[asyncio.Task[dict[str, Any]]] = set()
        self._upkeep = asyncio.create_task(self._load_and_keep_tidy())

    async def wait_until_loaded(self) -> None:
        """Call this before anything else. Raises TaskError."""
        if not (self._is_loaded.is_set() or await wait_for(self._is_loaded, _START_S)):
            raise TaskError("unavailable", self._problem)

    async def close(self) -> None:
        self._upkeep.cancel()
        await self.servers.close()

    # Queueing.

    async def queue(self, body: bytes, task_id: str, caller: Caller) -> dict[str, Any]:
        """Answer POST /prompt, once the prompt is on the disk. Raises ComfyError or TaskError."""
        accepting = asyncio.create_task(self._accept(body, task_id, caller))
        self._accepting.add(accepting)
        accepting.add_done_callback(self._accepting.discard)
        return await asyncio.shield(accepting)

    async def _accept(self, body: bytes, task_id: str, caller: Caller) -> dict[str, Any]:
        arrived_at = time.monotonic()
        self._check_queue_room(1)
        submission = await asyncio.to_thread(read_submission, body)
        examined = await self._intake.examine(submission)
        if submission.prompt_id in self.index.open:
            message = "A prompt with this prompt_id is still in the queue"
            raise ComfyError("prompt_id_in_use", message, status=409)
        job = self._new_job(submission, examined, caller)
        self._check_queue_room(job.spec.count)
        prompt = self._open(job, spec_of(job).row, examined.needs)
        prompt.keys = submission.keys
        prompt.secrets = submission.secrets
        earlier = self.index.ended.get(submission.prompt_id)  # as in ComfyUI, an id may come again
        try:
            task = self._new_task(job, task_id, arrived_at)
            await self._jobs.dispatcher.submit(job, task, queue_if_busy=not submission.deadline_s)
        except BaseException:
            self.index.open.pop(submission.prompt_id, None)
            raise
        if earlier:
            await self._store.forget_prompt(earlier.job_id, expires=time.time() + _FORGOTTEN_S)
        return {
            "prompt_id": submission.prompt_id,
            "number": prompt.spec.number,
            "node_errors": examined.checked.node_errors,
        }

    def _check_queue_room(self, images: int) -> None:
        """Raise TaskError if so many more images would overfill the queue.

        An empty one takes any.
        """
        queued = sum(prompt.spec.count for prompt in self.index.open.values())
        if queued and queued + images > (limit := self.station.config.limits.queued_images):
            raise TaskError(
                "refused", f"{queued} prompts and images are queued, of at most {limit}"
            )

    def _new_job(self, submission: Submission, examined: ExaminedPrompt, caller: Caller) -> Job:
        created = created_now()
        number = self._number_for(submission)
        checked = examined.checked
        canvas = examined.canvas
        batch = examined.batch
        extra_data = submission.extra_data | {"create_time": timestamp(created)}
        row = write_json(
            [number, submission.prompt_id, submission.nodes, extra_data, checked.outputs]
        )
        users_prompts = [
            prompt for prompt in self.index.open.values() if prompt.spec.user == caller.user
        ]
        waiting = [prompt.spec.number for prompt in users_prompts if not prompt.is_running]
        is_placed = submission.is_front or submission.number is not None
        spec = PromptSpec(
            prompt_id=submission.prompt_id,
            number=number,
            client_id=submission.client_id,
            user=caller.user,
            caller=caller.program,
            count=batch.images if batch else 1,
            latent_node=batch.latent_node if batch else "",
            needs=examined.needs.as_json(),
            left_out=tuple(checked.left_out),
            inputs=examined.inputs,
            size=format_size((canvas.width, canvas.height)),
            workflow_id=_workflow_id(extra_data),
            deadline_s=submission.deadline_s,
            goes_first=is_placed and bool(waiting) and number < min(waiting),
            had_keys=bool(submission.secrets),
            row=row,
            able_servers=examined.able_servers,
        )
        picture_bytes = _BYTES_PER_PIXEL * canvas.pixels // canvas.frames
        store_bytes = self.station.config.limits.stored_mb * 2**20
        return Job(
            id=new_job_id(self.station.name, created),
            spec=spec,
            shape=examined.shape,
            options=JobOptions(on_disk=True),
            created=created,
            expires=NEVER,
            size_bytes=RECORD_BYTES + len(row) + min(picture_bytes, int(store_bytes / 100)),
        )

    def _number_for(self, submission: Submission) -> int | float:
        if submission.number is not None:
            return submission.number
        number = self._next_number
        self._next_number += 1
        return -number if submission.is_front else number

    def _open(self, job: Job, row: bytes, needs: GraphNeeds) -> OpenPrompt:
        room = self._store.claim_room(reserved_bytes=job.size_bytes - RECORD_BYTES - len(row))
        room.count(sum(file.size_bytes for part in job.prompt_results for file in part.files))
        prompt = OpenPrompt(job, row, self.servers.register(needs), room, self.clients)
        self.index.open[prompt.spec.prompt_id] = prompt
        return prompt

    def _new_task(self, job: Job, task_id: str, arrived_at: float) -> PromptTask:
        """Make the task for one try at a prompt. The dispatcher calls this for each later try."""
        if not (prompt := self.index.open.get(spec_of(job).prompt_id)):
            raise TaskError("unavailable", "it has been deleted")
        task = PromptTask(task_id, prompt, arrived_at, self._context)
        self._tasks[job.id] = task
        return task

    # Cancelling.

    async def cancel(self, prompts: Iterable[OpenPrompt], only_waiting: bool = False) -> bool:
        """Cancel these prompts, and return whether any was stopped.

        As in ComfyUI, one that runs goes into the history as interrupted, and one that waits is
        gone. The waiting ones go first, or each would start as the one before it stopped.
        """
        has_stopped_any = False
        for prompt in sorted(prompts, key=lambda prompt: (prompt.is_running, prompt.job.created)):
            if not (only_waiting and prompt.is_running):
                has_stopped_any |= await self._cancel(prompt)
        return has_stopped_any

    async def _cancel(self, prompt: OpenPrompt) -> bool:
        task = self._tasks.get(prompt.job.id)
        is_already_ending = task and task.outcome and prompt.is_running
        if prompt.has_ended.is_set() or is_already_ending:
            return False
        if not prompt.has_started:
            return bool(await self._jobs.delete(prompt.job.id))
        if not (task and prompt.is_running):  # it has lost its server, and waits for another
            await self._jobs.end(prompt.job, JobError("cancelled", "it was interrupted"))
            return True
        task.note_interruption()
        self.station.end(task, "cancelled", "it was interrupted")
        await wait_for(prompt.has_ended, _CANCEL_S)
        return True

    async def forget(self, prompt_ids: Iterable[str]) -> None:
        """Take prompts out of the history. Their files expire soon after, which frees the store."""
        forgotten = [self.index.forget(prompt_id) for prompt_id in list(prompt_ids)]
        for ended in filter(None, forgotten):
            await self._store.forget_prompt(ended.job_id, expires=time.time() + _FORGOTTEN_S)

    # The start, and keeping tidy.

    async def _load_and_keep_tidy(self) -> None:
        while True:
            try:
                await self._load()
                break
            except (TaskError, OSError) as error:  # the station before this may not have gone yet
                self._problem = str(error)
                await asyncio.sleep(_RETRY_S)
        self._is_loaded.set()
        while True:
            try:
                self.servers.note_which_are_up()
                for task in filter(self.station.is_working_on, list(self._tasks.values())):
                    task.stop_sparing_if_stranded()
                await self._fail_late_prompts()
                await self._fail_unrunnable_prompts()
                await self.uploads.tidy(self._needed_contents)
            except Exception:
                logger.exception("cannot tidy the prompts and uploads")
            await asyncio.sleep(_TIDY_S)

    async def _fail_late_prompts(self) -> None:
        """End the prompts whose deadlines pass while they wait in the store.

        The dispatcher would notice that only when their turns came.
        """
        for prompt in self.index.queued():
            task = self._tasks.get(prompt.job.id)
            is_in_the_store = not (task and self.station.is_working_on(task))
            if is_in_the_store and (error := prompt.job.missed_deadline()):
                await self._jobs.end(prompt.job, error)

    async def _fail_unrunnable_prompts(self) -> None:
        """End the waiting prompts that no server can run any longer, as when a model is deleted."""
        now = time.monotonic()
        for prompt in self.index.queued():
            lacks = {}
            if not prompt.is_running:
                lacks = self.servers.what_all_lack(prompt.needs, prompt.spec.able_servers)
            if not lacks:
                prompt.unrunnable_since = None
                continue
            prompt.unrunnable_since = prompt.unrunnable_since or now
            if prompt.has_ended.is_set():
                continue
            for server in self.servers.known:
                server.suspect_change()
            if now >= prompt.unrunnable_since + _UNRUNNABLE_S:
                error = no_server_can_run(lacks).error
                problem = f"{error['message']} any longer: {error['details']}"
                problem = problem.encode(errors="replace").decode()
                await self._jobs.end(prompt.job, JobError("invalid", problem))

    async def _load(self) -> None:
        await self._jobs.open_store(create=True)
        changes: list[tuple[Job, bool]] = []  # such as expiries, while it reads
        self._store.on_prompt_change = lambda job, is_removed: changes.append((job, is_removed))
        stored = await self._store.stored_prompts(history.MAX_ENTRIES, history.MAX_BYTES)
        await self.uploads.load()
        for job, row, is_listed in stored:
            spec = spec_of(job)
            self.index.restore(job, row, is_listed)
            if isinstance(spec.number, int):
                self._next_number = max(self._next_number, abs(spec.number) + 1)
            if job.unfinished and row:
                self._open(job, row, GraphNeeds.from_json(spec.needs)).is_stored.set()
        self._store.on_prompt_change = self._on_change
        for job, is_removed in changes:
            self._on_change(job, is_removed)
        for job, row, _ in stored:
            if job.unfinished and not row:
                await self._jobs.end(job, JobError("failed", "its stored graph cannot be read"))
        self._jobs.dispatcher.new_prompt_task = self._new_task
        self._jobs.dispatcher.wake()

    def _on_change(self, job: Job, is_removed: bool) -> None:
        if is_removed:
            self.index.on_removed(job)
        else:
            self.index.on_stored(job)

    def _needed_contents(self) -> set[str]:
        """The digests of the input files that unfinished prompts have."""
        return {file.digest for prompt in self.index.open.values() for file in prompt.spec.inputs}


def _workflow_id(extra_data: dict[str, Any]) -> str:
    match extra_data:
        case {"extra_pnginfo": {"workflow": {"id": str(text)}}} if text.isprintable():
            return text[:MAX_ID_LENGTH]
    return ""
