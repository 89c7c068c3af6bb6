"""Ending the processes that we started, and no others."""

import contextlib
import signal
import threading
from collections.abc import Iterator

import psutil


def family(root: psutil.Process) -> list[psutil.Process]:
    try:
        return [root, *root.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


def end(processes: list[psutil.Process]) -> None:
    """psutil checks each one's start time, so a reused process id is safe."""
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
            if process.status() != psutil.STATUS_ZOMBIE:
                process.wait(2)


@contextlib.contextmanager
def on_stop_signals(handler: object) -> Iterator[None]:
    """Handle Ctrl-C, SIGTERM and a closed terminal alike for a while."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, handler) for number in numbers}  # type: ignore[arg-type]
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous or signal.SIG_DFL)


@contextlib.contextmanager
def stop_signals_deferred() -> Iterator[None]:
    """For code that can swallow an interrupt. It is raised once that code has ended."""
    received: list[int] = []
    try:
        with on_stop_signals(lambda number, _: received.append(number)):
            yield
    finally:
        if received:
            raise KeyboardInterrupt
