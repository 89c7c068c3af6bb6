"""The prompts by their ComfyUI ids: the queue, the history, and the results' names."""

import asyncio
import time
from dataclasses import replace
from typing import NamedTuple

from amco_ray.service.comfy.front.clients import Clients
from amco_ray.service.comfy.front.narrator import text_message
from amco_ray.service.station.comfy_front import history
from amco_ray.service.station.comfy_front.listings import (
    Json,
    ending_of,
    history_entry,
    job_summary,
    outputs_of,
    spec_of,
)
from amco_ray.service.station.comfy_front.open_prompt import OpenPrompt
from amco_ray.service.station.comfy_front.results import ResultFiles, StoredFile
from amco_ray.service.station.jobs.job import Job, JobError
from amco_ray.service.station.jobs.prompt_job import OutputFile
from amco_ray.service.station.jobs.store import JobStore


class EndedPrompt(NamedTuple):
    """A prompt in the history."""

    job_id: str
    summary: Json
    """The prompt as /api/jobs lists it."""


class PromptIndex:
    """A view of the job store for ComfyUI's routes, which follows each of the store's changes.

    The store stays the only record. This is in memory so that no poll of the history reads it.
    """

    def __init__(self, store: JobStore, clients: Clients) -> None:
        self.open: dict[str, OpenPrompt] = {}
        """The unfinished prompts, including those that are still being stored."""
        self.ended: dict[str, EndedPrompt] = {}
        self.history = history.HistoryCache()
        self.result_files: ResultFiles = {}
        self._store = store
        self._clients = clients
        self._files_of_job: dict[str, list[OutputFile]] = {}
        self._will_tell_status = False

    def queued(self) -> list[OpenPrompt]:
        return [prompt for prompt in self.open.values() if prompt.is_stored.is_set()]

    def status(self) -> Json:
        return {"exec_info": {"queue_remaining": len(self.queued())}}

    def summaries(self) -> list[Json]:
        ended = [prompt.summary for prompt in self.ended.values()]
        return [*(job_summary(prompt.job, prompt.is_running) for prompt in self.queued()), *ended]

    async def history_entry(self, prompt_id: str) -> bytes | None:
        if entry := self.history.entry(prompt_id):
            return entry
        ended = self.ended.get(prompt_id)
        if not (ended and (progress := await self._store.get(ended.job_id))):
            return None
        row = await self._store.prompt_row(ended.job_id)
        return history_entry(progress.job, row) if row else None

    def forget(self, prompt_id: str) -> EndedPrompt | None:
        """Take a prompt out of the history. Its files stay for as long as its job does."""
        self.history.remove(prompt_id)
        return self.ended.pop(prompt_id, None)

    def tell_status_soon(self) -> None:
        """Tell all clients the queue's length. Changes that come together share one message."""
        if not self._will_tell_status:
            self._will_tell_status = True
            asyncio.get_running_loop().call_soon(self._tell_status)

    # Following the store.

    def restore(self, job: Job, row: bytes | None, is_listed: bool) -> None:
        """Take in a job that was in the store at the start.

        They must come oldest first. One that is too old for the cached history comes without its
        row.
        """
        self._add_files(job)
        if not job.unfinished and is_listed:
            self._add_to_history(job, row)

    def on_stored(self, job: Job) -> None:
        prompt = self.open.get(spec_of(job).prompt_id)
        if not prompt or prompt.job.id != job.id:
            return
        prompt.job = job
        self._add_files(job)
        if not job.unfinished:
            self._add_to_history(job, prompt.row)
            self._close(prompt, job)
        elif not prompt.is_stored.is_set():
            self.forget(prompt.spec.prompt_id)  # an earlier one with the same id
            prompt.is_stored.set()
            self._tell_status()

    def on_removed(self, job: Job) -> None:
        prompt_id = spec_of(job).prompt_id
        for file in self._files_of_job.pop(job.id, ()):
            self.result_files.pop(file.ref, None)
        if (ended := self.ended.get(prompt_id)) and ended.job_id == job.id:
            self.forget(prompt_id)
        if (prompt := self.open.get(prompt_id)) and prompt.job.id == job.id:
            deleted = JobError("cancelled", "it was deleted")
            cancelled = replace(job, error=deleted, ended=time.time(), prompt_results=())
            self._close(prompt, cancelled if prompt.has_started else None)

    def _add_files(self, job: Job) -> None:
        files = [file for result in job.prompt_results for file in result.files]
        self._files_of_job[job.id] = files
        folder = self._store.folder_of(job.id)
        for file in files:
            self.result_files[file.ref] = StoredFile(file, folder / file.stored_as)

    def _add_to_history(self, job: Job, row: bytes | None) -> None:
        prompt_id = spec_of(job).prompt_id
        self.ended[prompt_id] = EndedPrompt(job.id, job_summary(job))
        if row:
            self.history.add(prompt_id, history_entry(job, row))

    def _close(self, prompt: OpenPrompt, ended: Job | None) -> None:
        """Take a prompt out of the queue, and tell its client how it ended.

        `ended` is None for one that was deleted before it started. As in ComfyUI, only the queue's
        new length is then told.
        """
        del self.open[prompt.spec.prompt_id]
        self._drop_unstored_files(prompt)
        prompt.room.release()
        if ended:
            self._tell_end(prompt, ended)
        else:
            self._tell_status()
        prompt.has_ended.set()

    def _tell_end(self, prompt: OpenPrompt, ended: Job) -> None:
        """Send a prompt's last messages, in the order in which ComfyUI sends them."""
        narrator = prompt.begin_run()
        for node, output in outputs_of(ended).items():
            narrator.show(node, output)
        narrator.stop(*ending_of(ended))
        self._tell_status()
        narrator.end()
        prompt.end_run()

    def _drop_unstored_files(self, prompt: OpenPrompt) -> None:
        """Delete the files that were copied but never recorded, as when a prompt is cancelled."""
        stored = {file.ref for file in self._files_of_job.get(prompt.job.id, ())}
        for ref in prompt.copied_files - stored:
            if result := self.result_files.pop(ref, None):
                result.path.unlink(missing_ok=True)

    def _tell_status(self) -> None:
        self._will_tell_status = False
        self._clients.broadcast(text_message("status", {"status": self.status()}, "status"))
