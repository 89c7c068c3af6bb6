"""What a caller has chosen, or relies on, lasts."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from amco_ray.service.config import Emulation
from tests.commands import DATA, eventually
from tests.service.harness import Local, Scripted


def with_models(*names, backend=None):
    backend = backend or Scripted()
    backend._times = Emulation(per_image_s=0.01, models=names)
    backend.rescan()
    return backend


def txt2img(local, user="me", **fields):
    return local.http.post("/sdapi/v1/txt2img", json=fields, auth=(user, "-")).json()


def progress(local, user="me"):
    return local.http.get("/sdapi/v1/progress", auth=(user, "-")).json()


def choose(local, model, user="me"):
    body = {"sd_model_checkpoint": model}
    local.http.post("/sdapi/v1/options", json=body, auth=(user, "-")).raise_for_status()


def test_a_chosen_checkpoint_outlasts_a_restart_and_names_nobody_on_the_disk(tmp_path):
    with Local(with_models("a", "b"), state_dir=tmp_path) as local:
        choose(local, "b", "someone")
    with Local(with_models("a", "b"), state_dir=tmp_path) as local:
        assert [txt2img(local, user)["amco"]["model"] for user in ("someone", "other")] == [
            "b",
            "a",
        ]
    (file,) = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert "someone" not in file.read_text() and "127.0.0.1" not in file.read_text()


def test_other_callers_polls_do_not_push_a_choice_out():
    with Local(with_models("a", "b")) as local:
        choose(local, "b")
        for index in range(1025):
            local.http.get("/sdapi/v1/options", auth=(str(index), "-"))
        assert txt2img(local)["amco"]["model"] == "b"


@pytest.mark.parametrize("change", [None, ('version": 1', 'version": 2'), ("}", "")])
def test_the_sample_of_choices_opens_and_a_newer_or_damaged_one_is_left_alone(tmp_path, change):
    file = shutil.copytree(DATA / "formats" / "choices-v1", tmp_path / "choices") / "w0.json"
    file.write_text(text := file.read_text().replace(*change or ("", "")))
    with Local(with_models("a", "b"), state_dir=tmp_path) as local:
        amco = txt2img(local)["amco"]
        assert (amco["model"], len(amco["warnings"])) == (("a", 1) if change else ("b", 0))
        choose(local, "b")
        assert txt2img(local)["amco"]["model"] == "b"
    assert file.read_text() == text


def test_the_default_model_stays_when_a_file_that_sorts_first_is_added():
    with Local(with_models("n"), second := with_models("m", "n")) as local:
        with_models("a", "m", "n", backend=second)
        listed = local.http.get("/v1/models").json()["data"]
        assert {each["id"]: each["default"] for each in listed} == {"a": 0, "m": 1, "n": 0}
        assert local.generate().json()["amco"]["model"] == "m"


@pytest.mark.parametrize("route", ["interrupt", "skip"])
def test_an_interrupt_ends_what_is_being_drawn_and_the_rest_goes_on(route):
    with Local(backend := Scripted()) as local, ThreadPoolExecutor() as pool:
        release, asked = threading.Event(), []
        backend.before = lambda order: release.wait(30)
        for count in (1, 2, 3):
            asked.append(pool.submit(txt2img, local))
            eventually(lambda count=count: local.backlog() == count)
        eventually(lambda: progress(local)["progress"])
        status = local.http.post(f"/sdapi/v1/{route}", auth=("me", "-")).status_code
        release.set()
        assert (status, [len(each.result()["images"]) for each in asked]) == (200, [0, 1, 1])


def test_progress_shows_no_steps_while_work_only_waits():
    with Local(backend := Scripted()) as local, ThreadPoolExecutor() as pool:
        release = threading.Event()
        backend.before = lambda order: release.wait(30)
        for count, user in enumerate(("drawn", "waiting"), 1):
            pool.submit(txt2img, local, user)
            eventually(lambda count=count: local.backlog() == count)
        eventually(lambda: progress(local, "drawn")["state"]["sampling_step"])
        waiting = progress(local, "waiting")
        release.set()
    shown = [waiting["state"][key] for key in ("job_count", "sampling_step", "sampling_steps")]
    assert (waiting["progress"], shown) == (0, [1, 0, 0])
