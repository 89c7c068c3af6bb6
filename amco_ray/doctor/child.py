"""Calling an object that lives in a process of its own, and may crash or hang there."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing import Pipe
from typing import Any, Generic, Self, TypeVar

import psutil

from amco_ray.doctor.findings import Fault
from amco_ray.runtime.processes import kill_all, process_tree

T = TypeVar("T")
R = TypeVar("R")

_POLL_S = 0.02
_EXIT_S = 5.0  # how long to wait for a dying process to end
_LOG_TAIL_BYTES = 2**16
_DETAIL_LINES = 8


class CallFailed(Exception):
    """A call in a child process raised, crashed or hung."""

    def __init__(self, fault: Fault) -> None:
        super().__init__(fault.cause)
        self.fault = fault


class ChildProcess(Generic[T]):
    """A child process that holds one object, and runs its methods one at a time.

    The object is `build(on_progress, *arguments)`. It calls `on_progress` with what it is doing,
    such as "loading", and each such call starts the time limit again.
    """

    def __init__(self, build: Callable[..., T], *arguments: Any) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._connection, child_end = Pipe()
        with child_end:
            # With -P, a file such as torch.py in the current folder is not imported.
            command = [sys.executable, "-P", "-m", f"{__package__}.child_main"]
            self._process = psutil.Popen(
                [*command, str(child_end.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=self._log,
                stderr=self._log,
                pass_fds=[child_end.fileno()],
            )
        self._unsent_build: tuple[Any, ...] | None = (build, arguments)
        self._activity = "starting"
        self.peak_ram_bytes = 0
        """The most RAM that the process was seen to hold during its latest activity."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        kill_all(process_tree(self._process))
        with contextlib.suppress(psutil.TimeoutExpired):  # a driver can hold even a killed process
            self._process.wait(_EXIT_S)
        self._connection.close()
        self._log.close()

    def call(self, timeout_s: float, method: Callable[..., R], *arguments: Any) -> R:
        """Run a method of the object, and return its result.

        Raises CallFailed if the method raises, if the process ends, or if it reports no progress
        for `timeout_s`.
        """
        try:
            if self._unsent_build:
                self._connection.send(self._unsent_build)
                self._unsent_build = None
            self._connection.send((method, arguments))
            kind, value = self._wait_for_answer(timeout_s)
        except (EOFError, ConnectionError):
            raise CallFailed(self._cause_of_death()) from None
        if kind == "fault":
            raise CallFailed(value)
        return value

    def output(self) -> list[str]:
        """The last lines that it has printed."""
        size = os.fstat(self._log.fileno()).st_size
        start = max(0, size - _LOG_TAIL_BYTES)
        lines = os.pread(self._log.fileno(), size, start).decode(errors="replace").splitlines()
        if start:  # a cut line could hold half a key, which the Redactor would not recognise
            del lines[:1]
        return [line.rstrip() for line in lines if line.strip()]

    def _wait_for_answer(self, timeout_s: float) -> tuple[str, Any]:
        """The child's answer: ("result", the value) or ("fault", a Fault)."""
        progressed_at = time.monotonic()
        while time.monotonic() - progressed_at < timeout_s:
            if self._connection.poll(_POLL_S):
                kind, value = self._connection.recv()
                if kind != "progress":
                    return kind, value
                if value != self._activity:
                    self.peak_ram_bytes = 0
                self._activity = value
                progressed_at = time.monotonic()
            elif self._process.poll() is not None:  # one of its own children holds the pipe open
                raise EOFError
            self._sample_ram()
        self._abort()
        cause = f"it made no progress for {timeout_s:g} s while {self._activity}"
        return "fault", Fault("hang", cause, self._last_words())

    def _sample_ram(self) -> None:
        with contextlib.suppress(psutil.Error):
            self.peak_ram_bytes = max(self.peak_ram_bytes, self._process.memory_info().rss)

    def _abort(self) -> None:
        """End the process with SIGABRT, at which its faulthandler prints where it was."""
        with contextlib.suppress(psutil.Error):
            self._process.send_signal(signal.SIGABRT)
            self._process.resume()
            self._process.wait(_EXIT_S)

    def _cause_of_death(self) -> Fault:
        with contextlib.suppress(psutil.TimeoutExpired):
            self._process.wait(_EXIT_S)
        status = self._process.returncode
        if status == -signal.SIGKILL:
            ram = f"{self.peak_ram_bytes / 1e9:.3g} GB of RAM"
            return Fault("killed", f"its process was killed while {self._activity}, with {ram}")
        how = signal.strsignal(-status) if status and status < 0 else f"status {status}"
        cause = f"its process crashed while {self._activity} ({how})"
        return Fault("crash", cause, self._last_words())

    def _last_words(self) -> tuple[str, ...]:
        """What it printed just before it ended, and the innermost calls that it was in."""
        lines = self.output()
        fatal = [index for index, line in enumerate(lines) if line.startswith("Fatal Python error")]
        if not fatal:
            return tuple(lines[-_DETAIL_LINES:])
        stacks = lines[fatal[-1] :]
        current = [index for index, line in enumerate(stacks) if line.startswith("Current thread")]
        calls = [line.strip() for line in stacks[max(current, default=0) :] if "File " in line]
        return (*lines[: fatal[-1]][-2:], *calls[:_DETAIL_LINES])
