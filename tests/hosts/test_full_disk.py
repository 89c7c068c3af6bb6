"""The job store on a disk that really fills up."""

import contextlib
import os
import subprocess

import pytest

from tests.commands import eventually, require, tool
from tests.service.harness import Local, Scripted
from tests.service.station.test_jobs import ASYNC, ended, held_after, on_disk, post


@pytest.fixture
def small_disk(tmp_path):
    require(os.geteuid() == 0, "root, to mount a disk")
    subprocess.run([tool("mount"), "-t", "tmpfs", "-o", "size=4m", "small", tmp_path], check=True)
    yield tmp_path
    subprocess.run([tool("umount"), "--lazy", tmp_path], check=True)


def fill(path):
    with contextlib.suppress(OSError), path.open("ab", buffering=0) as file:
        while True:
            file.write(bytes(4096))


def test_jobs_finish_and_are_deleted_on_a_full_disk_and_it_catches_up_later(small_disk):
    with Local(backend := Scripted(), state_dir=small_disk) as local:
        ended(local, unwanted := post(local, 1, "unwanted"))
        release = held_after(backend, 0)
        job = post(local, 3)
        fill(filler := small_disk / "filler")
        release.set()
        assert "the disk is full" in local.generate(headers=ASYNC).json()["error"]["message"]
        assert len(data := ended(local, job)["data"]) == 3
        assert local.http.delete(unwanted).status_code == 200
        assert [f"/v1/jobs/{each['id']}" for each in local.http.get("/v1/jobs").json()["data"]] == [
            job
        ]
        assert local.generate(headers={"idempotency-key": "k"}).status_code == 200
        assert b"unwanted" in on_disk(small_disk)
        filler.unlink()
        eventually(lambda: b"unwanted" not in on_disk(small_disk))
    with Local(backend := Scripted(), state_dir=small_disk) as local:
        assert (local.http.get(job).json()["data"], "x" in dict(backend.batches)) == (data, False)
        assert local.http.get(unwanted).status_code == 404
