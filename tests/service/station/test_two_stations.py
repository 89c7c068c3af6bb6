"""Jobs and keys across two stations, which call each other over the real connections."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from amco_ray.pictures.recipes import Redrawing
from tests.builders import noise, saved
from tests.commands import eventually
from tests.service.harness import Local, Scripted
from tests.service.station.test_jobs import ASYNC, ended, post

JOBS = "amco_ray.service.station.jobs"


@pytest.fixture
def pair():
    with Local(Scripted(0.002), Scripted(0.002), stations=2) as local:
        yield local


def generate(client, headers, **fields):
    return client.post("/v1/images/generations", json={"prompt": "x", **fields}, headers=headers)


def keyed_edit(client):
    headers, files = ASYNC | {"idempotency-key": "k"}, {"image": saved(noise())}
    return client.post("/v1/images/edits", data={"prompt": "x"}, files=files, headers=headers)


@pytest.fixture
def slow_decoding(monkeypatch):
    """The first picture's decoding begins, and then waits for the release."""
    began, release, original = threading.Event(), threading.Event(), Redrawing.__init__

    def slowly(*arguments):
        if not began.is_set():
            began.set()
            release.wait(30)
        original(*arguments)

    monkeypatch.setattr(Redrawing, "__init__", slowly)
    yield began, release
    release.set()


def test_any_station_answers_for_a_job_its_pictures_and_its_links(pair):
    _, other = pair.clients
    done = ended(pair, job := post(pair, 3, response_format="url"))
    link = other.get(job).json()["data"][2]["url"]
    assert other.get(job).json()["amco"] == done["amco"]
    assert other.get(link).content == pair.http.get(f"{job}/images/2").content
    assert other.get(f"{job}/images/{10**30}").status_code == 404
    assert other.delete(job).json()["status"] == "cancelled"
    assert [pair.http.get(job).status_code, other.get(link).status_code] == [404, 404]


@pytest.mark.parametrize("first", [0, 1])
def test_a_key_that_is_being_taken_in_at_one_station_makes_no_job_at_the_other(
    pair, slow_decoding, first
):
    began, release = slow_decoding
    with ThreadPoolExecutor() as pool:
        earlier = pool.submit(keyed_edit, pair.clients[first])
        began.wait(30)
        later = pool.submit(keyed_edit, pair.clients[1 - first])
        time.sleep(0.3)
        release.set()
        assert later.result().json()["id"] == earlier.result().json()["id"]


def test_if_that_takes_long_the_second_is_told_to_ask_again(pair, slow_decoding, monkeypatch):
    monkeypatch.setattr(f"{JOBS}.router._KEY_CONTEST_S", 0.3)
    began, release = slow_decoding
    with ThreadPoolExecutor() as pool:
        earlier = pool.submit(keyed_edit, pair.clients[0])
        began.wait(30)
        later = keyed_edit(pair.clients[1])
        release.set()
        assert (later.status_code, later.headers["retry-after"]) == (409, "1")
        assert earlier.result().json()["id"] == keyed_edit(pair.clients[1]).json()["id"]


def test_the_same_key_at_both_stations_at_once_makes_one_job(pair):
    with ThreadPoolExecutor() as pool:
        for key in range(15):
            headers = ASYNC | {"idempotency-key": str(key)}
            replies = pool.map(generate, pair.clients * 2, [headers] * 4)
            assert len({reply.json()["id"] for reply in replies}) == 1


def test_following_a_keyed_request_reads_each_result_once(pair, monkeypatch):
    from amco_ray.service.station.jobs import database

    decoded, decode = [], database._decode_result
    monkeypatch.setattr(database, "_decode_result", lambda row: decoded.append(row) or decode(row))
    replies = [generate(client, {"idempotency-key": "k"}, n=64).json() for client in pair.clients]
    assert len(replies[0]["data"]) == 64 and replies[0]["data"] == replies[1]["data"]
    assert len(decoded) == 2 * 64


def test_the_list_has_every_stations_jobs_and_goes_on_after_a_deleted_one(pair):
    generate(pair.http, {"idempotency-key": "not stored"})
    made = [generate(pair.clients[index % 2], ASYNC).json()["id"] for index in range(4)]
    generate(pair.clients[1], {}, response_format="url")
    listed, query = [], {"limit": 2}
    for has_more in (True, True, False):
        page = pair.http.get("/v1/jobs", params=query).json()
        assert (page["has_more"], page["unavailable"]) == (has_more, [])
        for job in page["data"]:
            listed.append(pair.http.delete(f"/v1/jobs/{job['id']}").json()["id"])
        query["after"] = page["last_id"]
    assert (len(listed), listed[1:]) == (5, made[::-1])
    assert pair.clients[1].get("/v1/jobs").json()["data"] == []


def test_a_station_that_is_down_is_named_and_holds_up_no_new_job(pair):
    job = generate(pair.clients[1], ASYNC).headers["location"]
    eventually(lambda: pair.http.get(job).json()["status"] == "succeeded")
    pair.nodes["w1"] = pair.nodes["w1"]._replace(station=pair.nodes["w0"].worker)
    assert pair.http.get(job).status_code == 503
    assert generate(pair.http, ASYNC | {"idempotency-key": "k"}).status_code == 202
    page = pair.http.get("/v1/jobs").json()
    assert (len(page["data"]), page["unavailable"]) == (1, ["w1"])


@pytest.mark.parametrize("path", ["/v1/jobs/job_{}_later", "/files/0_{}_later.png"])
def test_what_is_kept_on_a_node_that_has_not_rejoined_is_unavailable_and_not_gone(local, path):
    response = local.http.get(path.format("0" * 32))
    assert response.status_code == 503 and "kept on later" in response.text
