"""Stopping a command on Ctrl-C, SIGTERM or a closed terminal, whatever it is doing.

A stop is a KeyboardInterrupt in the main thread, so that `with` and `finally` clean up. Python's
own way to raise one is not enough:

- The system may hand a signal to any thread, and then the main thread sleeps on.
- A library or a `__del__` may swallow the interrupt.
- Native code may never return to Python, where handlers run.

So a thread watches for signals. It wakes the main thread again and again until the command has
ended, and ends it by force if that takes too long, or if a second signal comes.
"""

import contextlib
import logging
import os
import select
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import psutil

from amco_ray.runtime.processes import adopt_orphans, kill_descendants

logger = logging.getLogger(__name__)
_ASYNCIO_LOGGER = logging.getLogger("asyncio")
INTERRUPTED_STATUS = 130
_PATIENCE_S = 30.0  # how long a stop may take before force is used; `stop_may_take` adds to it
_WAKE_EVERY_S = 0.25
_WAKE_SIGNAL = signal.SIGURG  # nothing else here uses it, and by default it is ignored
_SAME_STOP_S = 1.0  # a closed terminal, or `timeout`, sends two signals at once

_scratch_folders: set[Path] = set()


class _Stopper:
    """The signal handlers and the watching thread of the one command that this process runs."""

    def __init__(self) -> None:
        self.stop_requested = False
        self.finished = False
        self.deferrals = 0
        """How many `stop_signals_deferred` blocks the main thread is in."""
        self.status_if_stopped = INTERRUPTED_STATUS
        self.allowed_until = 0.0
        """`_PATIENCE_S` counts from this time, if it is later than the signal."""
        self.inherited_children = psutil.Process().children()
        """A shell leaves us its own children if it runs `other & exec amco`, or `> >(reader)`."""
        self._signals = _stop_signals()

    def install(self) -> None:
        # Python writes each signal's number to this pipe, from whichever thread gets the signal.
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
        os.register_at_fork(after_in_child=self._uninstall)
        sys.unraisablehook = self._report_unraisable
        threading.Thread(target=self._watch, args=(reader,), name="stop", daemon=True).start()
        for number in (_WAKE_SIGNAL, *self._signals):
            signal.signal(number, self._handle)

    def interrupt_if_due(self) -> None:
        """Raise KeyboardInterrupt if a stop is requested, unless now is a bad time for it."""
        if not self.stop_requested or self.finished or self.deferrals:
            return
        if not _is_handling_interrupt():
            raise KeyboardInterrupt

    def _uninstall(self) -> None:
        """Restore the default handlers in a forked child, whose signals are not the command's."""
        self.finished = True
        signal.set_wakeup_fd(-1)
        for number in self._signals:
            signal.signal(number, signal.SIG_DFL)

    def _handle(self, number: int, frame: object) -> None:
        if number != _WAKE_SIGNAL:
            self._begin_stop()
        self.interrupt_if_due()

    def _begin_stop(self) -> None:
        """Both threads call this, since either may be the first to hear of the signal."""
        if not self.inherited_children:  # or their orphans could not be told from ours
            adopt_orphans()
        _ASYNCIO_LOGGER.disabled = True  # it would log the traceback of an interrupted task
        self.stop_requested = True

    def _report_unraisable(self, unraisable: Any) -> None:
        """Say nothing of a `__del__` that a stop has interrupted. The stop is raised again."""
        if not self.stop_requested:
            sys.__unraisablehook__(unraisable)

    def _watch(self, reader: int) -> None:
        """The watching thread: wait for a stop signal, and then see that the command ends."""
        while not self._stop_signal_came(reader, timeout_s=None):
            pass
        self._begin_stop()
        requested_at = time.monotonic()
        while time.monotonic() < max(requested_at, self.allowed_until) + _PATIENCE_S:
            if not self.finished and not self.deferrals:
                signal.pthread_kill(threading.main_thread().ident or 0, _WAKE_SIGNAL)
            time.sleep(_WAKE_EVERY_S)
            signalled_again = self._stop_signal_came(reader, timeout_s=0)
            if signalled_again and time.monotonic() > requested_at + _SAME_STOP_S:
                self._end_by_force()
        with contextlib.suppress(OSError):  # the terminal may be gone
            os.write(2, b"amco: it did not stop in time, and was ended by force\n")
        self._end_by_force()

    def _stop_signal_came(self, reader: int, timeout_s: float | None) -> bool:
        readable, _, _ = select.select([reader], [], [], timeout_s)
        return bool(readable) and any(number in self._signals for number in os.read(reader, 1024))

    def _end_by_force(self) -> NoReturn:
        try:
            _clean_up_leftovers(self)
        finally:
            os._exit(self.status_if_stopped)


_stopper: _Stopper | None = None
"""None where this package is used as a library, whose caller owns the signals."""


def run_stoppably(command: Callable[[], int]) -> int:
    """Run this process's command, and return its exit status. Call it once, in the main thread.

    After a stop signal, no process that the command started is left.
    """
    global _stopper
    stopper = _Stopper()
    _stopper = stopper
    try:
        try:
            stopper.install()
            status = command()
        finally:
            stopper.finished = True
    except BaseException:
        stopper.finished = True  # an interrupt may have come just ahead of the line above
        if not stopper.stop_requested:
            raise
        # An interrupted library may raise anything.
        logger.info("Stopped here:", exc_info=True)
    if not stopper.stop_requested:
        return status
    _clean_up_leftovers(stopper)
    return stopper.status_if_stopped


@contextlib.contextmanager
def until_stopped() -> Iterator[None]:
    """For a command whose usual end is a stop signal, which then counts as a success."""
    if _stopper:
        _stopper.status_if_stopped = 0
    with contextlib.suppress(KeyboardInterrupt):
        yield


@contextlib.contextmanager
def stop_may_take(seconds: float) -> Iterator[None]:
    """Put off the end by force, during a step of stopping that may rightly take this long."""
    if not _stopper:
        yield
        return
    _stopper.allowed_until = time.monotonic() + seconds
    try:
        yield
    finally:
        _stopper.allowed_until = time.monotonic()


@contextlib.contextmanager
def stop_signals_interrupt() -> Iterator[None]:
    """Have SIGTERM and SIGHUP clean up as Ctrl-C does, also where we are used as a library."""
    with contextlib.nullcontext() if _stopper else _handled_by(signal.default_int_handler):
        yield


@contextlib.contextmanager
def stop_signals_deferred() -> Iterator[None]:
    """For code that must not be interrupted. The interrupt is raised once that code has ended."""
    if _stopper:
        _stopper.deferrals += 1
        try:
            yield
        finally:
            _stopper.deferrals -= 1
            _stopper.interrupt_if_due()
    else:
        received: list[int] = []
        try:
            with _handled_by(lambda number, _: received.append(number)):
                yield
        finally:
            if received:
                raise KeyboardInterrupt


@contextlib.contextmanager
def scratch_folder(parent: str | None = None) -> Iterator[Path]:
    """A temporary folder that is removed even if the command is ended by force."""
    folder = Path(tempfile.mkdtemp(prefix="amco-", dir=parent))
    _scratch_folders.add(folder)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _scratch_folders.discard(folder)


def _clean_up_leftovers(stopper: _Stopper) -> None:
    """Remove the processes and folders that the command's own cleaning up has missed."""
    kill_descendants(stopper.inherited_children)
    for folder in list(_scratch_folders):
        shutil.rmtree(folder, ignore_errors=True)


def _is_handling_interrupt() -> bool:
    """Whether this thread is in an `except`, `finally` or `__exit__` that an interrupt led to."""
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def _stop_signals() -> list[signal.Signals]:
    if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:  # as it is under nohup
        return [signal.SIGINT, signal.SIGTERM]
    return [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, Any], object]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # it cannot set handlers
        yield
        return
    before = {number: signal.signal(number, handler) for number in _stop_signals()}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous or signal.SIG_DFL)
