"""Jobs, links and retries, seen over HTTP."""

import asyncio
import contextlib
import errno
import itertools
import json
import os
import shutil
import socket
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from urllib.parse import urlsplit

import openai
import pytest

from amco_ray.files.state import lock_folder
from amco_ray.service.station.jobs.job import JobError
from amco_ray.service.station.jobs.local import LocalJobs
from amco_ray.service.station.jobs.writer import JobWriter
from tests.builders import box_mask, noise, opened, saved
from tests.commands import DATA, eventually, plain_http
from tests.service.harness import Local, Scripted, metric
from tests.service.station.holding import Release, held_after, wait_until_worker_has

ASYNC = {"prefer": "respond-async"}
STORE = "amco_ray.service.station.jobs.files"


def move_store_clock(monkeypatch, ahead_s):
    """From now on, the clock by which jobs expire is so far ahead."""
    clock = SimpleNamespace(time=lambda: time.time() + ahead_s)
    monkeypatch.setattr("amco_ray.service.station.jobs.store.time", clock)


def post(local, n=1, prompt="x", **more):
    response = local.generate(n, prompt, headers=ASYNC, **more)
    assert response.status_code == 202, response.text
    assert response.headers["location"] == f"/v1/jobs/{response.json()['id']}"
    return response.headers["location"]


def open_request(local, body, headers=()):
    """A connection on which a request for images has been sent. Closing it is a disconnect."""
    text = json.dumps(body)
    headers = {"host": "x", "content-type": "application/json", **dict(headers)}
    headers["content-length"] = len(text)
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    connection = socket.create_connection(("127.0.0.1", urlsplit(local.url).port))
    connection.sendall(f"POST /v1/images/generations HTTP/1.1\r\n{head}\r\n{text}".encode())
    return connection


def ended(local, job):
    eventually(lambda: local.http.get(job).json()["status"] not in ("queued", "running"))
    return local.http.get(job).json()


def on_disk(folder):
    """If the store renames or removes a file meanwhile, all is read again."""
    try:
        return b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    except FileNotFoundError:
        return on_disk(folder)


def test_a_job_goes_on_after_a_restart_and_draws_only_what_is_missing(tmp_path):
    with Local(first := Scripted(), state_dir=tmp_path) as local:
        release = held_after(first, 1)
        job = post(local, 24, "halved")
        eventually(lambda: local.http.get(job).json()["progress"] == {"done": 8, "total": 24})
        served = [local.http.get(f"{job}/images/{i}").status_code for i in range(24)]
        assert sorted(served) == [200] * 8 + [404] * 16
    release.set()
    with Local(second := Scripted(), state_dir=tmp_path, max_batch=4) as local:
        reply = ended(local, job)
        assert sum(n for prompt, n in second.batches if prompt == "halved") == 16
        assert (
            reply["data"]
            == local.generate(24, "halved", seed=reply["amco"]["images"][0]["seed"]).json()["data"]
        )
    assert not [p for p in (tmp_path / "jobs").rglob("*") if p.stat().st_mode & 0o077]


def test_a_repair_keeps_its_uploads_only_until_it_is_finished(tmp_path):
    files = [("image", saved(noise(seed=i))) for i in range(3)] + [("mask", saved(box_mask()))]
    with Local(first := Scripted(), state_dir=tmp_path) as local:
        expected = local.http.post("/v1/images/repairs", files=files, data={"seed": 4}).json()
        release = held_after(first, 0)
        posted = local.http.post("/v1/images/repairs", files=files, data={"seed": 4}, headers=ASYNC)
    release.set()
    with Local(Scripted(), state_dir=tmp_path) as local:
        assert ended(local, posted.headers["location"])["data"] == expected["data"]
        eventually(lambda: files[0][1] not in on_disk(tmp_path))


def test_deleting_a_job_stops_it_and_leaves_nothing(tmp_path):
    with Local(backend := Scripted(), state_dir=tmp_path) as local:
        release = held_after(backend, 1)
        job = post(local, 32, "a secret", user="someone")
        eventually(lambda: local.http.get(job).json()["progress"]["done"])
        assert b"a secret" in on_disk(tmp_path) and b"someone" not in on_disk(tmp_path)
        release.wait_until_held()
        wait_until_worker_has(local, 24)
        assert local.http.delete(job).json()["status"] == "cancelled"
        wait_until_worker_has(local, 8)
        release.set()
        eventually(lambda: local.backlog() == 0)
        assert local.http.get(job).status_code == 404
        assert backend.batches.count(("a secret", 8)) == 1
    assert b"a secret" not in on_disk(tmp_path) and b"PNG" not in on_disk(tmp_path)


def test_a_job_that_is_stopped_during_its_last_write_is_counted_once(monkeypatch):
    is_writing = threading.Event()
    release = threading.Event()
    created = []
    create = LocalJobs.create
    update = JobWriter.update

    async def create_and_note(jobs, new_job):
        job = await create(jobs, new_job)
        created.append((jobs, job))
        return job

    def hold_the_last_write(writer, job, result):
        if not job.unfinished:
            is_writing.set()
            release.wait(30)
        return update(writer, job, result)

    async def stop_during_the_write(jobs, job):
        stopping = asyncio.create_task(jobs.end(job, JobError("cancelled", "it was interrupted")))
        await asyncio.sleep(0)  # in which its collector is cancelled
        release.set()
        await stopping

    monkeypatch.setattr(LocalJobs, "create", create_and_note)
    monkeypatch.setattr(JobWriter, "update", hold_the_last_write)
    with Local(Scripted()) as local:
        job = post(local)
        assert is_writing.wait(30)
        local.run(stop_during_the_write(*created[0]))
        assert ended(local, job)["status"] == "succeeded"
        assert metric(local.url, "amco_jobs_total", status="succeeded") == 1
        assert metric(local.url, "amco_jobs_total") == 1


def test_other_requests_write_nothing(tmp_path):
    with Local(Scripted(), state_dir=tmp_path) as local:
        assert local.generate(headers={"idempotency-key": "k"}).status_code == 200
        assert local.edit(saved(noise())).status_code == 200
        assert local.generate(0, headers=ASYNC).status_code == 400
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("headers", [{}, ASYNC])
def test_a_retry_with_the_same_key_is_free_and_another_request_is_refused(headers):
    with Local(backend := Scripted()) as local, ThreadPoolExecutor() as pool:
        keyed = headers | {"idempotency-key": "k"}
        replies = list(pool.map(lambda _: local.generate(2, "once", keyed), range(4)))
        if headers:
            ended(local, replies[0].headers["location"])
        assert len({str(r.json()["id" if headers else "data"]) for r in replies}) == 1
        assert backend.batches.count(("once", 2)) == 1
        assert local.generate(3, "once", keyed).status_code == 422


def test_links_need_no_key_cannot_be_guessed_and_expire(tmp_path, monkeypatch):
    with Local(Scripted(), key="k", state_dir=tmp_path, limits={"stored_s": 1000}) as local:
        client = openai.OpenAI(base_url=f"{local.url}/v1", api_key="k")
        ask = {"prompt": "x", "n": 2, "extra_body": {"seed": 1}}
        expected = opened(client.images.generate(**ask).data[1].b64_json)
        url = client.images.generate(response_format="url", **ask).data[1].url
        picture = plain_http("GET", url)
        assert (picture.headers["content-type"], opened(picture.content)) == ("image/png", expected)
        assert plain_http("GET", url.replace("/1_", "/0_")).status_code == 404
        move_store_clock(monkeypatch, ahead_s=1000)
        eventually(lambda: plain_http("GET", url).status_code == 404)
        eventually(lambda: b"PNG" not in on_disk(tmp_path))


def test_a_job_waits_where_a_request_is_refused():
    with Local(backend := Scripted(), limits={"queued_images": 8}) as local:
        release = held_after(backend, 0)
        jobs = [post(local, 8), post(local, 8)]
        assert local.generate(8).status_code == 429
        assert local.generate(8, headers=ASYNC, deadline_s=1).status_code == 429
        eventually(
            lambda: [local.http.get(j).json()["status"] for j in jobs] == ["running", "queued"]
        )
        release.set()
        assert [len(ended(local, job)["data"]) for job in jobs] == [8, 8]


def test_a_job_that_breaks_the_pipeline_fails_with_the_cause():
    with Local(backend := Scripted()) as local:
        backend.before = lambda order: order.prompt == "poison" and 1 / 0
        reply = ended(local, post(local, 1, "poison"))
    assert reply["status"] == "failed" and "ZeroDivisionError" in reply["error"]["message"]


def test_a_full_store_refuses_new_jobs_until_one_is_deleted():
    with Local(Scripted(), limits={"stored_mb": 0.3}) as local:
        ended(local, job := post(local, 12))
        assert 0.2 < metric(local.url, "amco_job_store_ratio") < 1
        refusal = local.generate(12, headers=ASYNC)
        assert (refusal.status_code, refusal.json()["error"]["code"]) == (507, "storage_full")
        local.http.delete(job)
        post(local, 12)


def test_the_store_counts_the_same_after_a_restart(tmp_path):
    with Local(Scripted(), state_dir=tmp_path) as local:
        ended(local, post(local, 12))
        pictures = sum(path.stat().st_size for path in tmp_path.rglob("picture-*"))
    with Local(Scripted(), state_dir=tmp_path) as local:
        counted = eventually(lambda: metric(local.url, "amco_job_store_bytes"))
    assert counted == pictures + 2**16


def test_the_jobs_behind_links_can_be_listed_and_deleted():
    with Local(Scripted()) as local:
        for _ in range(3):
            local.generate(response_format="url")
        for job in local.http.get("/v1/jobs").raise_for_status().json()["data"]:
            assert (job["status"], job["progress"]) == ("succeeded", {"done": 1, "total": 1})
            local.http.delete(f"/v1/jobs/{job['id']}")
        assert metric(local.url, "amco_job_store_bytes") == 0


@pytest.mark.parametrize(("headers", "listed"), [(ASYNC, 1), ({}, 0)])
def test_a_disconnect_while_a_job_is_stored_leaves_none_that_cannot_be_found(
    tmp_path, monkeypatch, headers, listed
):
    release = Release()
    fsync = os.fsync

    def held_fsync(file):
        release.hold_here()
        fsync(file)

    with Local(Scripted(), state_dir=tmp_path) as local:
        local.http.delete(post(local))
        monkeypatch.setattr(os, "fsync", held_fsync)
        with open_request(local, {"prompt": "x", "response_format": "url"}, headers) as connection:
            release.wait_until_held()
            connection.shutdown(socket.SHUT_WR)
            assert connection.recv(1) == b""  # the station has seen it go, and has not answered
        local.generate()
        release.set()
        local.http.delete(post(local))  # which is written after it
        assert len(local.http.get("/v1/jobs").raise_for_status().json()["data"]) == listed
        assert len(list(tmp_path.rglob("job_*"))) == listed


def test_a_large_keyed_request_evicts_no_result_that_was_promised():
    def keyed(key, **fields):
        body, headers = {"prompt": "x", "stream": True, **fields}, {"idempotency-key": key}
        return local.http.stream("POST", "/v1/images/generations", json=body, headers=headers)

    with Local(backend := Scripted()) as local:
        first = local.generate(headers={"idempotency-key": "first"}).json()["data"]
        release = held_after(backend, 0)
        with keyed("large", n=17, size="2048x2048"), keyed("next"):
            release.set()
            assert local.generate(headers={"idempotency-key": "first"}).json()["data"] == first


def test_a_keyed_request_that_cannot_be_kept_is_refused_and_smaller_ones_go_on():
    with Local(backend := Scripted(), limits={"retry_mb": 0.5}) as local:
        refusal = local.generate(64, "large", headers={"idempotency-key": "large"})
        assert refusal.status_code == 507 and "limits.retry_mb" in refusal.text
        assert local.generate(headers={"idempotency-key": "small"}).status_code == 200
        assert "large" not in dict(backend.batches)


def test_a_full_disk_harms_no_accepted_job(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with Local(backend := Scripted(), state_dir=tmp_path) as local:
        release = held_after(backend, 0)
        job = post(local, 3)
        with monkeypatch.context() as patch:
            patch.setattr(f"{STORE}.write_durably", full)
            patch.setattr(f"{STORE}.shutil.disk_usage", lambda _: SimpleNamespace(free=0))
            release.set()
            assert "the disk is full" in local.generate(headers=ASYNC).json()["error"]["message"]
            assert len(data := ended(local, job)["data"]) == 3
            assert local.generate().status_code == 200
        eventually(
            lambda: on_disk(tmp_path).count(b"IEND") == 3 and b"succeeded" in on_disk(tmp_path)
        )
    with Local(Scripted(), state_dir=tmp_path) as local:
        assert local.http.get(job).json()["data"] == data


@pytest.mark.parametrize("name", ["job_0_w0", "job_0_nowhere", "..", "%2e%2e%2fx", "w0"])
def test_an_unknown_job_is_not_found(local, name):
    assert local.http.get(f"/v1/jobs/{name}").status_code == 404


@pytest.mark.parametrize("sample", ["jobs-v1", "jobs-v2"])
def test_a_sample_store_opens_and_a_newer_one_is_left_alone(tmp_path, sample):
    shutil.copytree(DATA / "formats" / sample, store := tmp_path / "jobs" / "w0")
    drawn = {path: path.read_bytes() for path in store.glob("*/picture-*")}
    with Local(backend := Scripted(), state_dir=tmp_path) as local:
        replies = [ended(local, f"/v1/jobs/{path.name}") for path in store.glob("job_*")]
        assert sorted(len(reply["data"]) for reply in replies) == [2, 3]
        assert [count for prompt, count in backend.batches if prompt == "x"] == [2]
        for path, data in drawn.items():
            served = local.http.get(f"/v1/jobs/{path.parent.name}/images/{path.name[-1]}")
            assert served.content == data
        newest = local.http.get("/v1/jobs?limit=1").json()["last_id"]
        assert len(local.http.get(f"/v1/jobs?after={newest}").json()["data"]) == 1
    with sqlite3.connect(store / "jobs.sqlite") as db:
        db.execute("PRAGMA user_version = 4")
    before = on_disk(tmp_path)
    with Local(Scripted(), state_dir=tmp_path) as local:
        assert "upgrade amco-ray" in local.generate(headers=ASYNC).json()["error"]["message"]
        assert local.generate().status_code == 200
    assert on_disk(tmp_path) == before


def test_version_1s_links_keys_failures_and_waiting_jobs_all_hold(tmp_path):
    """`replies.json` has what 0.2.0 answered for the same store."""
    shutil.copytree(sample := DATA / "formats" / "jobs-v1-all-states", tmp_path / "jobs" / "w0")
    old = json.loads((sample / "replies.json").read_text())
    with Local(Scripted(), state_dir=tmp_path) as local:
        for name in ("links", "failed"):
            reply = local.http.get(f"/v1/jobs/{old[name]['id']}", headers={"host": "sample"})
            assert reply.json() == old[name]
        link = old["links"]["data"][1]["url"].removeprefix("http://sample")
        assert opened(local.http.get(link).content).format == "JPEG"
        retry = local.generate(**old["request"], headers=ASYNC | {"idempotency-key": "k"})
        assert retry.json()["id"] == old["links"]["id"]
        assert len(ended(local, f"/v1/jobs/{old['waiting']['id']}")["data"]) == 4


def test_version_1_opens_with_an_error_that_is_not_valid_text(tmp_path):
    shutil.copytree(sample := DATA / "formats" / "jobs-v1-all-states", tmp_path / "jobs" / "w0")
    with sqlite3.connect(tmp_path / "jobs" / "w0" / "jobs.sqlite") as db:
        db.execute(r"UPDATE jobs SET job = replace(job, 'by zero', 'caf\udce9')")
    failed = json.loads((sample / "replies.json").read_text())["failed"]["id"]
    with Local(Scripted(), state_dir=tmp_path) as local:
        assert local.http.get(f"/v1/jobs/{failed}").json()["error"]["message"].endswith("caf?")


def test_a_job_that_starts_at_once_is_accepted_with_its_plan():
    with Local(Scripted()) as local:
        response = local.generate(2, headers=ASYNC)
    amco = response.json()["amco"]
    assert (amco["id"], amco["plan"][0]["images"]) == (response.headers["x-request-id"], 2)


def test_a_store_with_a_damaged_row_is_refused_and_left_as_it_is(tmp_path):
    shutil.copytree(DATA / "formats" / "jobs-v1", store := tmp_path / "jobs" / "w0")
    with sqlite3.connect(store / "jobs.sqlite") as db:
        db.execute("UPDATE jobs SET job = '{}' WHERE rowid = 2")
    before = on_disk(tmp_path)
    with Local(Scripted(), state_dir=tmp_path) as local:
        assert "damaged" in local.generate(headers=ASYNC).json()["error"]["message"]
        assert local.http.get(f"/v1/jobs/{next(store.glob('job_*')).name}").status_code == 503
        assert local.generate(headers={"idempotency-key": "k"}).status_code == 200
    assert on_disk(tmp_path) == before


@contextlib.contextmanager
def locked_database(store, mode="IMMEDIATE"):
    with contextlib.closing(sqlite3.connect(store / "jobs.sqlite", isolation_level=None)) as db:
        db.execute(f"BEGIN {mode}")
        yield


@pytest.mark.parametrize("lock", [lock_folder, locked_database])
def test_a_job_that_meets_another_processes_lock_is_told_to_ask_again(tmp_path, lock):
    with Local(Scripted(), state_dir=tmp_path) as local:
        ended(local, post(local))
    with contextlib.ExitStack() as held:
        held.enter_context(lock(tmp_path / "jobs" / "w0"))
        with Local(Scripted(), state_dir=tmp_path) as local:
            refusal = local.generate(headers=ASYNC)
            assert (refusal.status_code, refusal.headers["retry-after"]) == (503, "1")
            held.close()
            assert ended(local, post(local))["status"] == "succeeded"


def test_a_retry_just_as_a_locked_store_is_freed_finds_its_job(tmp_path):
    keyed = ASYNC | {"idempotency-key": "k"}
    with Local(Scripted(), state_dir=tmp_path) as local:
        ended(local, job := local.generate(headers=keyed).headers["location"])
    with (
        lock_folder(tmp_path / "jobs" / "w0") as lock,
        Local(Scripted(), state_dir=tmp_path) as local,
    ):
        assert local.generate(headers=keyed).status_code == 503
        lock.close()
        assert local.generate(headers=keyed).headers["location"] == job


@pytest.mark.parametrize("deadline", [{}, {"deadline_s": 100}])
def test_a_job_outlasts_a_lock_that_stops_even_reads_and_is_drawn_once(tmp_path, deadline):
    with Local(backend := Scripted(), state_dir=tmp_path) as local:
        release = held_after(backend, 0)
        job = post(local, 2, "once", **deadline)
        with locked_database(tmp_path / "jobs" / "w0", "EXCLUSIVE"):
            release.set()
            eventually(lambda: ("once", 2) in backend.batches)
            time.sleep(1)  # several times the store's own wait for a lock
        assert len(ended(local, job)["data"]) == 2
    assert sum(images for prompt, images in backend.batches if prompt == "once") == 2


def test_a_job_that_waited_and_then_fails_says_what_ran():
    with Local(backend := Scripted(), limits={"queued_images": 1}) as local:
        release = held_after(backend, 0)
        _, broken = post(local), post(local, 1, "broken")
        backend.before = lambda order: order.prompt == "broken" and 1 / 0
        release.set()
        reply = ended(local, broken)
    assert (reply["status"], reply["amco"]["model"]) == ("failed", "emulated")


def test_a_keyed_requests_cost_for_each_image_does_not_grow_with_its_size():
    """The cost is the number of lines that the jobs' code runs, so no clock comes into it."""
    lines = itertools.count()

    def count_lines(frame, event, argument):
        if "/station/jobs/" in frame.f_code.co_filename:
            next(lines)
            return count_lines

    def lines_for_each_image(n):
        before = next(lines)
        assert len(local.generate(n, headers={"idempotency-key": str(n)}).json()["data"]) == n
        return (next(lines) - before) / n

    threading.settrace(count_lines)
    try:
        with Local(Scripted(0.005), max_batch=1, limits={"images": 300}) as local:
            assert lines_for_each_image(300) < 1.6 * lines_for_each_image(10)
    finally:
        threading.settrace(None)
