"""How much of the host's RAM this process may still take, within any container's limit."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_RESERVE_SHARE = 0.1  # of all the RAM; with less than this free, the host is short of it
_MAX_RESERVE_BYTES = 4e9


class HostRam(NamedTuple):
    """The RAM of the machine, or of the container if that has less."""

    total_bytes: float
    free_bytes: float
    """This includes the system's cache of files, which it gives up when asked."""

    @property
    def spare_bytes(self) -> float:
        """What can be taken without coming near to swapping. It is negative if RAM is short."""
        return self.free_bytes - min(_RESERVE_SHARE * self.total_bytes, _MAX_RESERVE_BYTES)


class _CgroupLayout(NamedTuple):
    """Where one version of Linux's control groups keeps its figures for memory."""

    mount: str
    limit_files: tuple[str, ...]
    usage_file: str
    file_cache_keys: tuple[str, ...]
    """In `memory.stat`. The usage includes these."""


_V1 = _CgroupLayout(
    mount="sys/fs/cgroup/memory",
    limit_files=("memory.limit_in_bytes",),
    usage_file="memory.usage_in_bytes",
    file_cache_keys=("total_active_file", "total_inactive_file"),
)
_V2 = _CgroupLayout(
    mount="sys/fs/cgroup",
    limit_files=("memory.max", "memory.high"),  # above the second, the group is made to swap
    usage_file="memory.current",
    file_cache_keys=("active_file", "inactive_file"),
)


def read_host_ram(root: Path = Path("/")) -> HostRam:
    """The tightest of the machine's limit and its control groups'. `root` holds /proc and /sys."""
    machine = psutil.virtual_memory()
    limits = [HostRam(machine.total, machine.available)]
    for folder, layout in _groups_of_process(root):
        with contextlib.suppress(OSError, ValueError):  # not mounted here, or without a limit
            limits.append(_read_group(folder, layout))
    return HostRam(
        total_bytes=min(limit.total_bytes for limit in limits),
        free_bytes=min(limit.free_bytes for limit in limits),
    )


def _groups_of_process(root: Path) -> Iterator[tuple[Path, _CgroupLayout]]:
    """This process's group and all above it. In a container, the topmost may be its own."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:  # not Linux
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        layout = _V1 if controllers else _V2
        group = PurePosixPath(path.lstrip("/"))
        for level in (group, *group.parents):
            yield root / layout.mount / level, layout


def _read_group(folder: Path, layout: _CgroupLayout) -> HostRam:
    """Raises ValueError if the group has no limit."""
    limits = [(folder / name).read_text().strip() for name in layout.limit_files]
    limit = min(int(text) for text in limits if text != "max")
    figures = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    file_cache = sum(int(figures.get(key, 0)) for key in layout.file_cache_keys)
    used = int((folder / layout.usage_file).read_text()) - file_cache
    return HostRam(limit, max(limit - used, 0))
