"""Ending the processes that we started, and no others."""

import contextlib
import ctypes
import sys
import time
from collections.abc import Collection

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_DYING_S = 10.0  # a process that holds a large model takes a while to give it back


def process_tree(root: psutil.Process) -> list[psutil.Process]:
    """The process and all of its descendants. It is empty if the process has ended."""
    try:
        return [root, *root.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


def kill_all(processes: list[psutil.Process]) -> None:
    """Kill the processes, and wait for them to end.

    psutil checks each one's start time, so another process that has reused an id is safe.
    """
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    deadline = time.monotonic() + _DYING_S
    while any(map(_is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.01)
    psutil.wait_procs(processes, timeout=0)  # so that none of our own children stays a zombie


def adopt_orphans() -> None:
    """On Linux, a descendant whose parent dies from now on becomes our child, and can be found."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def kill_descendants(inherited: Collection[psutil.Process]) -> None:
    """Kill all that this process has started, and all that those start in the meantime.

    The `inherited` children were started by others, so they and their own children are spared.
    """

    def living_descendants() -> list[psutil.Process]:
        children = [child for child in psutil.Process().children() if child not in inherited]
        return [
            process for child in children for process in process_tree(child) if _is_alive(process)
        ]

    while descendants := living_descendants():
        kill_all(descendants)
        if any(map(_is_alive, descendants)):
            return  # it is stuck in the kernel, and dies as soon as it gets out


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
