"""Removing our prompts from a server's queue and its history, and nobody else's."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from amco_ray.service.comfy.api import ComfyApi
from amco_ray.service.server_client import BadServerReply, ServerUnavailable

_LATE_ACCEPTANCE_S = 30.0  # a server that has thawed may still queue what we sent it while frozen


@dataclass
class SentPrompt:
    """A prompt that we have sent, whether or not the server answered."""

    token: str
    prompt_id: str | None = None
    has_ended: bool = False
    missing_since: float | None = None
    """When the server was first seen not to have it. This matters only while it has no id."""


class PromptCleaner:
    """Removes our unwanted prompts from a server, and tries again until each is seen to be gone.

    It has a thread of its own, so that neither a picture nor a cancellation waits for it.
    """

    def __init__(self, api: ComfyApi) -> None:
        self._api = api
        self._unwanted: dict[str, SentPrompt] = {}
        self._lock = threading.Lock()
        self._thread = ThreadPoolExecutor(1, "clean")

    def discard(self, prompt: SentPrompt) -> None:
        self._unwanted[prompt.token] = prompt
        self._thread.submit(self.clean)

    def clean(self) -> None:
        """Remove the unwanted prompts.

        Any that cannot be removed now are left for the next call.
        """
        with self._lock, contextlib.suppress(ServerUnavailable, BadServerReply):
            unwanted = list(self._unwanted.values())
            if open_prompts := [prompt for prompt in unwanted if not prompt.has_ended]:
                self._stop(open_prompts)
            ended = [prompt for prompt in unwanted if prompt.has_ended]
            if ids := [prompt.prompt_id for prompt in ended if prompt.prompt_id]:
                self._api.delete_from_history(ids)
            for prompt in ended:
                del self._unwanted[prompt.token]

    def _stop(self, prompts: list[SentPrompt]) -> None:
        """Stop those that are in the queue, and mark those that have left it as ended.

        One that the server knows nothing of counts as ended only after `_LATE_ACCEPTANCE_S`.
        """
        queue = self._api.our_queue()
        if in_queue := [prompt for prompt in prompts if prompt.token in queue]:
            for prompt in in_queue:
                prompt.prompt_id = queue[prompt.token].prompt_id
                self._api.stop(queue[prompt.token])
            queue = self._api.our_queue()
        gone = [prompt for prompt in prompts if prompt.token not in queue]
        all_known = all(prompt.prompt_id for prompt in gone)
        history = {} if all_known else self._api.our_recent_history()
        now = time.monotonic()
        for prompt in gone:
            prompt.prompt_id = prompt.prompt_id or history.get(prompt.token)
            prompt.missing_since = prompt.missing_since or now
            is_overdue = now - prompt.missing_since > _LATE_ACCEPTANCE_S
            prompt.has_ended = bool(prompt.prompt_id) or is_overdue
