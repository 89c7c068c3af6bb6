"""The RAM that a worker may take, on a machine and in a container."""

from types import SimpleNamespace

import psutil
import pytest

from amco_ray.service.worker.host_ram import HostRam, read_host_ram

V1_GROUP = {
    "memory.limit_in_bytes": "8000",
    "memory.usage_in_bytes": "7000",
    "memory.stat": "cache 9\ntotal_rss 3000\ntotal_active_file 1500\ntotal_inactive_file 2500\n",
}
V2_GROUP = {
    "memory.max": "8000\n",
    "memory.high": "max\n",
    "memory.current": "7000\n",
    "memory.stat": "anon 2000\nshmem 1000\ninactive_file 2500\nactive_file 1500\n",
}
V1_LINES = "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n0::/\n"
MACHINE = HostRam(total_bytes=64_000, free_bytes=30_000)


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    figures = SimpleNamespace(total=MACHINE.total_bytes, available=MACHINE.free_bytes)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: figures)


@pytest.mark.parametrize(
    ("own_groups", "folders", "expected"),
    [
        ("0::/\n", {"": V2_GROUP}, (8000, 5000)),
        ("0::/\n", {"": V2_GROUP | {"memory.high": "6000"}}, (6000, 3000)),
        ("0::/\n", {"": V2_GROUP | {"memory.max": "max"}}, MACHINE),
        ("0::/\n", {"": V2_GROUP | {"memory.max": "50000"}}, (50_000, 30_000)),
        ("0::/a/b\n", {"a": V2_GROUP, "a/b": V2_GROUP | {"memory.max": "max"}}, (8000, 5000)),
        (V1_LINES, {"memory/docker/abc": V1_GROUP}, (8000, 5000)),
        (V1_LINES, {"memory": V1_GROUP}, (8000, 5000)),  # Docker mounts only its own group
        (V1_LINES, {"memory": V1_GROUP | {"memory.limit_in_bytes": str(2**63 - 4096)}}, MACHINE),
        (V1_LINES, {}, MACHINE),
    ],
)
def test_the_tightest_limit_counts_and_cached_files_are_free(
    tmp_path, own_groups, folders, expected
):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(own_groups)
    for name, files in folders.items():
        folder = tmp_path / "sys/fs/cgroup" / name
        folder.mkdir(parents=True, exist_ok=True)
        for file, text in files.items():
            (folder / file).write_text(text)
    assert read_host_ram(tmp_path) == expected


def test_a_system_without_control_groups_has_the_machines_ram(tmp_path):
    assert read_host_ram(tmp_path) == MACHINE


def test_a_tenth_of_the_ram_is_held_back_and_at_most_4_gb():
    assert HostRam(total_bytes=16e9, free_bytes=1e9).spare_bytes == pytest.approx(-0.6e9)
    assert HostRam(total_bytes=256e9, free_bytes=10e9).spare_bytes == pytest.approx(6e9)
