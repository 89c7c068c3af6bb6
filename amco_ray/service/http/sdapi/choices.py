"""What AUTOMATIC1111 keeps in its settings for its one user, kept here for each caller."""

import asyncio
import hmac
import json
import logging
import os
import secrets
from pathlib import Path
from typing import Any, NamedTuple

from fastapi import Request

from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes
from amco_ray.files.state import private_folder, write_durably
from amco_ray.files.versions import VERSIONS, check_version
from amco_ray.service.config import MAX_CLIP_SKIP
from amco_ray.service.http.access import Authorization, caller_name

logger = logging.getLogger("ray.serve")

_MAX_CALLERS = 10_000  # beyond which the oldest choice is forgotten
_LONGEST_USER = 200


def sdapi_caller(request: Request) -> str:
    """A caller is an address, and the user name of Basic auth if there is one."""
    return caller_name(request, Authorization.of(request.headers).user[:_LONGEST_USER])


class Choices(NamedTuple):
    """What one caller has chosen. None leaves it to the service, or to the model."""

    model: str | None = None
    vae: str | None = None
    clip_skip: int | None = None

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Choices":
        """Read one caller's entry in the file. Raises ValueError if it is damaged."""
        model = stored.get("model")
        vae = stored.get("vae")
        clip_skip = stored.get("clip_skip")
        if clip_skip is not None and not 1 <= int(clip_skip) <= MAX_CLIP_SKIP:
            raise ValueError(clip_skip)
        return cls(
            model=str(model) if model else None,
            vae=str(vae) if vae else None,
            clip_skip=int(clip_skip) if clip_skip else None,
        )

    def to_stored(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value}


class CallerChoices:
    """What each caller has chosen at this station, kept in a file so that it outlasts a restart.

    The file has only keyed hashes of the callers. It is written when a choice changes.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._hash_key = secrets.token_hex(16)
        self._choices: dict[str, Choices] = {}  # the oldest choice first
        self._writing = asyncio.Lock()
        self._read_problem = ""
        self._write_problem = ""
        try:
            self._read()
        except UserError as error:  # the file is left as it is, for its owner to mend
            logger.error("%s", error)
            self._read_problem = "its file of choices is damaged, or from a newer amco-ray"

    @property
    def warnings(self) -> list[str]:
        if problem := self._read_problem or self._write_problem:
            return [f"This station forgets chosen options when it restarts, since {problem}."]
        return []

    def of(self, caller: str) -> Choices:
        return self._choices.get(self._hashed(caller), Choices())

    async def choose(self, caller: str, choices: Choices) -> None:
        if self.of(caller) == choices and not self._write_problem:
            return
        key = self._hashed(caller)
        self._choices.pop(key, None)  # so that it becomes the newest
        self._choices[key] = choices
        if len(self._choices) > _MAX_CALLERS:
            del self._choices[next(iter(self._choices))]
        if not self._read_problem:
            await asyncio.shield(self._save())

    def _hashed(self, caller: str) -> str:
        return hmac.digest(self._hash_key.encode(), caller.encode(), "sha256")[:16].hex()

    def _read(self) -> None:
        if not os.path.exists(self._path):
            return
        try:
            stored = json.loads(read_bytes(self._path))
            check_version("caller choices", stored["format_version"], self._path)
            self._hash_key = str(stored["hash_key"])
            self._choices = {
                caller: Choices.from_stored(fields) for caller, fields in stored["callers"].items()
            }
        except UserError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError):
            raise UserError(f"{self._path} is damaged; delete it, and restart") from None

    async def _save(self) -> None:
        async with self._writing:
            callers = {caller: chosen.to_stored() for caller, chosen in self._choices.items()}
            stored = {
                "format_version": VERSIONS["caller choices"],
                "hash_key": self._hash_key,
                "callers": callers,
            }
            try:
                await asyncio.to_thread(private_folder, self._path.parent)
                await asyncio.to_thread(write_durably, self._path, json.dumps(stored).encode())
                self._write_problem = ""
            except OSError as error:
                logger.error("cannot write %s: %s", self._path, error.strerror)
                self._write_problem = f"it cannot save them ({error.strerror})"
