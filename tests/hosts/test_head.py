import shutil
import time

import pytest

from tests.commands import eventually
from tests.hosts.hosts import ADDRESSES, NAMES
from tests.hosts.probes import (
    finished,
    generate,
    http,
    makers,
    post_job,
    process_named,
    steady_load,
    whole,
)
from tests.service.harness import metric


def swap(policy):
    return http("PUT", "b", "/v1/policy", json={"name": policy})


def head_up():
    return metric(f"http://{ADDRESSES['b']}:8000", "amco_head_up")


def outlast_the_head(hosts, away_s):
    """Returns how many requests were served, and how long the head took to draw again."""
    assert swap("frugal").status_code == 200
    with steady_load("b", "c") as load:
        jobs = [post_job(name, 100 * i, 12) for i, name in enumerate(NAMES)]
        hosts.nodes["a"].kill()
        killed_at = time.monotonic()
        eventually(lambda: not head_up(), every_s=1)
        assert "head is away" in swap("optimal").json()["error"]["message"]
        assert http("GET", "b", f"/v1/jobs/{jobs[0][0]}").status_code == 503
        time.sleep(max(0, killed_at + away_s - time.monotonic()))
        assert makers("b") == {"b", "c"}

        hosts.start_node("a")
        started_at = time.monotonic()
        eventually(whole, timeout_s=180, every_s=0.5)
        back_s = time.monotonic() - started_at
    eventually(lambda: all(finished("c", job) for job in jobs))
    assert makers("a") == set(NAMES)  # only now, or a plan may rightly spare a busy worker
    assert generate("a", 0, 1)["policy"] == "frugal"
    eventually(head_up)
    assert swap("adqn-rank").status_code == 200
    return len(load.answers), back_s


def test_the_others_serve_while_the_head_is_away_and_it_comes_back_by_itself(cluster):
    outlast_the_head(cluster, 70)  # Ray's own default stops them after a minute


@pytest.mark.parametrize("rays_store", ["kept", "lost"])
def test_the_service_and_its_jobs_outlast_a_loss_of_all_power(cluster, rays_store):
    assert swap("earliest-finish").status_code == 200
    jobs = [
        post_job(name, 1000 + 100 * i + len(rays_store), 24 + (rays_store == "lost"))
        for i, name in enumerate(NAMES)
    ]
    for name in NAMES:
        cluster.nodes[name].kill()
    if rays_store == "lost":
        shutil.rmtree(cluster.folder / "a" / "head")
    early = cluster.start_node("c")
    cluster.start_node("a")
    early.wait_for("has joined")  # the hosts share a disk, where two would race for Ray's sockets
    cluster.start_node("b")
    eventually(whole, timeout_s=240, every_s=0.5)
    eventually(lambda: all(finished("b", job) for job in jobs), timeout_s=120, every_s=0.5)
    assert generate("c", 0, 1)["policy"] == "earliest-finish"
    assert "already runs" in cluster.serve()
    assert swap("adqn-rank").status_code == 200


def test_a_job_outlasts_its_station_and_a_retry_elsewhere_finds_it(cluster):
    job = post_job("c", 5000, 40)
    assert post_job("a", 5000, 40) == job
    done = eventually(lambda: http("GET", "b", f"/v1/jobs/{job[0]}").json()["progress"]["done"])
    assert done < 40
    process_named(cluster.nodes["c"], "ServeReplica:amco-station-c").kill()
    eventually(lambda: finished("b", job), timeout_s=120, every_s=0.5)
