"""Jobs that wait out an overload."""

import time

import pytest

from amco_ray.service.config import Emulation
from tests.commands import eventually
from tests.service.harness import Local, Scripted
from tests.service.station.holding import held_after
from tests.service.station.test_jobs import ASYNC, ended, move_store_clock, post


def order_drawn(local, backend, jobs):
    for job in jobs:
        assert ended(local, job)["status"] == "succeeded"
    return [prompt for prompt, _ in backend.batches if prompt != "a picture"]


def test_they_start_in_the_order_that_they_came():
    with Local(backend := Scripted(), limits={"queued_images": 4}) as local:
        release, prompts = held_after(backend, 0), list("abcdefghijkl")
        jobs = [post(local, 4, prompt) for prompt in prompts[:8]]
        release.set()
        jobs += [post(local, 4, prompt) for prompt in prompts[8:]]
        assert order_drawn(local, backend, jobs) == prompts


def test_a_restart_keeps_their_order(tmp_path):
    settings = {"state_dir": tmp_path, "limits": {"queued_images": 4}}
    with Local(backend := Scripted(), **settings) as local:
        release, prompts = held_after(backend, 0), list("abcdefgh")
        jobs = [post(local, 4, prompt) for prompt in prompts]
    release.set()
    with Local(backend := Scripted(), **settings) as local:
        assert order_drawn(local, backend, jobs) == prompts


def test_a_small_job_has_an_earlier_turn_than_a_large_one_of_its_age():
    with Local(backend := Scripted(0.1), limits={"queued_images": 8}) as local:
        release = held_after(backend, 0)
        jobs = [post(local, 8, "first"), post(local, 8, "large"), post(local, 1, "small")]
        release.set()
        assert order_drawn(local, backend, jobs) == ["first", "small", "large"]


def test_one_users_pile_of_jobs_does_not_keep_anothers_waiting():
    with Local(backend := Scripted(), limits={"queued_images": 8}) as local:
        release = held_after(backend, 0)
        jobs = [post(local, 4, "pile", user="a") for _ in range(10)]
        jobs.append(post(local, 4, "other", user="b"))
        release.set()
        assert order_drawn(local, backend, jobs).index("other") <= 3


def test_a_job_whose_model_is_gone_holds_up_no_other_and_goes_on_when_it_is_back(tmp_path):
    def having(*models, backend):
        backend._times = Emulation(per_image_s=0.01, models=models)
        backend.rescan()
        return backend

    with Local(backend := having("a", "b", backend=Scripted()), state_dir=tmp_path) as local:
        release = held_after(backend, 0)
        stuck, other = post(local, 1, model="b"), post(local, 1, model="a")
    release.set()
    with Local(backend := having("a", backend=Scripted()), state_dir=tmp_path) as local:
        assert ended(local, other)["status"] == ended(local, post(local))["status"] == "succeeded"
        assert local.http.get(stuck).json()["status"] == "queued"
        assert local.generate(model="a", headers=ASYNC).json()["amco"]  # so it started at once
        having("a", "b", backend=backend)
        eventually(lambda: len(local.http.get("/v1/models").json()["data"]) == 2)
        assert ended(local, stuck)["amco"]["model"] == "b"


def test_a_job_that_no_worker_takes_up_within_its_lifetime_fails(monkeypatch):
    with Local(backend := Scripted(), limits={"queued_images": 1, "stored_s": 1000}) as local:
        release = held_after(backend, 0)
        _, late = post(local), post(local)
        move_store_clock(monkeypatch, ahead_s=1000)
        error = eventually(lambda: local.http.get(late).json()["error"])
        assert "within its lifetime" in error["message"]
        release.set()


def test_a_job_that_cannot_be_planned_fails_and_the_next_goes_on():
    with Local(backend := Scripted(), limits={"queued_images": 3}) as local:
        release = held_after(backend, 0)
        _, unplannable, later = post(local, 3), post(local, 3), post(local, 2, user="other")
        local.station.planner.policy.select = lambda task, view: [0 // (3 - task.images)]
        release.set()
        assert "ZeroDivisionError" in ended(local, unplannable)["error"]["message"]
        assert ended(local, later)["status"] == "succeeded"


@pytest.mark.parametrize("may_pass", [False, True])
def test_a_job_fails_for_a_damaged_model_and_waits_out_a_failed_load(tmp_path, may_pass):
    with Local(backend := Scripted(), state_dir=tmp_path) as local:
        release = held_after(backend, 0)
        job = post(local)
    release.set()
    backend = Scripted()
    sound = backend.profile
    unusable = sound.models["emulated"]._replace(problem="a cause", problem_may_pass=may_pass)
    backend.profile = sound._replace(models={"emulated": unusable})
    backend.rescan = lambda: None
    with Local(backend, state_dir=tmp_path) as local:
        if may_pass:
            time.sleep(1.5)  # for the dispatcher's next round
            backend.profile = sound
            local.http.get("/v1/models")
            assert ended(local, job)["status"] == "succeeded"
        else:
            assert "cannot be loaded: a cause" in ended(local, job)["error"]["message"]


def test_a_job_that_can_no_longer_meet_its_deadline_keeps_no_worker_idle(tmp_path):
    with Local(backend := Scripted(), state_dir=tmp_path) as local:
        release = held_after(backend, 0)
        hopeless = post(local, 64, steps=150, deadline_s=60)
        other = post(local, 1, steps=1, user="other")
        same_kind = post(local, 64, steps=150)
    release.set()
    with Local(Scripted(0.2), state_dir=tmp_path, policy="optimal") as local:
        assert ended(local, other)["status"] == "succeeded"
        eventually(lambda: local.http.get(same_kind).json()["status"] == "running")
        assert local.http.get(hopeless).json()["status"] == "queued"
