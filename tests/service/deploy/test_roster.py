"""The roster's logic, on a stand-in for Ray."""

import asyncio
from unittest.mock import AsyncMock

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from amco_ray.assets import DEFAULT_POLICY
from amco_ray.errors import UserError
from amco_ray.files.state import STATE_VARIABLE
from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.config import load_service
from amco_ray.service.deploy import record
from amco_ray.service.deploy.cluster import AppStatus
from amco_ray.service.deploy.roster import Roster
from amco_ray.service.messages import DeploymentSpec, Node

REMOTE = {"name": "r", "remote": "http://192.0.2.7:7860"}


class FakeCluster:
    """A cluster whose applications do only what a test tells them to."""

    def __init__(self, *names):
        self.living = {name: f"id-{name}" for name in names}
        self.stored = None
        self.pinned_to = {}
        self.statuses = {}
        self.deployments = []
        self.now = 0.0

    def save_state(self, state):
        self.stored = state

    async def machines(self):
        return dict(self.living)

    async def apps(self):
        return {app: self.statuses[app] for app in self.pinned_to}

    async def deploy(self, parts):
        for part in parts:
            self.pinned_to[part.app] = part.ray_node_id
            self.statuses[part.app] = AppStatus()
            self.deployments.append(part.app)

    async def delete(self, app, wait=False):
        del self.pinned_to[app]


@pytest.fixture(autouse=True)
def state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv(STATE_VARIABLE, str(tmp_path))
    return tmp_path


def start(cluster, embedded=False, **settings):
    """A roster, as Serve starts or restarts it."""
    spec = DeploymentSpec(load_service(**settings), None, embedded)
    roster = Roster(spec, cluster, cluster.stored, clock=lambda: cluster.now)
    asyncio.run(roster.configure({"policy": "local"}))
    asyncio.run(roster.reconcile())
    return roster


def membership(roster):
    return asyncio.run(roster.watch(-1))


def problems(roster):
    return asyncio.run(roster.status()).problems


def pass_time(roster, cluster, seconds):
    for _ in range(seconds):
        cluster.now += 1
        asyncio.run(roster.reconcile())


def seconds_until_deployed(roster, cluster, app):
    cluster.deployments.clear()
    for seconds in range(1, 1000):
        pass_time(roster, cluster, 1)
        if app in cluster.deployments:
            return seconds
    return None


def certify(roster):
    key = ec.generate_private_key(ec.SECP256R1()).public_key()
    pem = key.public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    certificate = asyncio.run(roster.certify("worker.invalid", pem.decode()))
    return [x509.load_pem_x509_certificate(text.encode()) for text in certificate]


def test_every_machine_gets_a_station_and_a_worker():
    roster = start(cluster := FakeCluster("a", "b"))
    assert cluster.pinned_to == {
        "amco-station-a": "id-a",
        "amco-worker-a": "id-a",
        "amco-station-b": "id-b",
        "amco-worker-b": "id-b",
    }
    assert set(asyncio.run(roster.status()).apps) == set(cluster.pinned_to)


def test_on_one_machine_a_remote_node_has_a_station_only_if_it_is_the_first():
    nodes = [REMOTE, "x", {"name": "s", "remote": "http://192.0.2.8:7860"}]
    start(cluster := FakeCluster("here"), embedded=True, nodes=nodes)
    apps = ["station-r", "worker-r", "station-x", "worker-x", "worker-s"]
    assert cluster.pinned_to == {f"amco-{app}": "id-here" for app in apps}


def test_a_node_that_leaves_loses_its_applications_and_keeps_its_place_in_the_list():
    roster = start(cluster := FakeCluster("b", "c"))
    cluster.living = {"a": "id-a", "c": "id-c"}
    cluster.deployments.clear()
    asyncio.run(roster.reconcile())
    assert set(cluster.pinned_to.values()) == {"id-a", "id-c"}
    assert cluster.deployments == ["amco-worker-a", "amco-station-a"]
    assert [node.name for node in membership(roster).nodes] == ["b", "c", "a"]


def test_a_remote_nodes_worker_moves_only_when_its_machine_leaves():
    roster = start(cluster := FakeCluster("b"), nodes=[REMOTE])
    cluster.living["a"] = "id-a"
    asyncio.run(roster.reconcile())
    assert cluster.pinned_to["amco-worker-r"] == "id-b"
    del cluster.living["b"]
    asyncio.run(roster.reconcile())
    assert cluster.pinned_to["amco-worker-r"] == "id-a"


def test_a_drained_node_stays_out_until_it_joins_again():
    roster = start(cluster := FakeCluster("a"))
    asyncio.run(roster.drain("a"))
    asyncio.run(roster.reconcile())
    assert cluster.pinned_to == {}
    roster = start(cluster)
    assert cluster.pinned_to == {}
    cluster.living["a"] = "id-new"
    asyncio.run(roster.reconcile())
    assert cluster.pinned_to == {"amco-station-a": "id-new", "amco-worker-a": "id-new"}


def test_a_watching_station_waits_for_the_next_change():
    roster = start(FakeCluster("a"))
    serial = membership(roster).serial

    async def enrol_while_watched():
        watching = asyncio.create_task(roster.watch(serial))
        await asyncio.sleep(0)
        assert not watching.done()
        await roster.enrol("a", {"worker": ("10.0.0.1", 7)})
        return await watching

    heard = asyncio.run(enrol_while_watched())
    assert heard.serial > serial
    assert heard.nodes == (Node("a", worker=("10.0.0.1", 7)),)


def test_a_restarted_roster_keeps_its_nodes_policy_and_authority_and_restarts_nothing():
    roster = start(cluster := FakeCluster("a"), nodes=["z"])
    asyncio.run(roster.enrol("a", {"url": "http://10.0.0.1:8000", "station": ("10.0.0.1", 6)}))
    asyncio.run(roster.enrol("a", {"worker": ("10.0.0.1", 7)}))
    swapped = PolicySource("mine", DEFAULT_POLICY.read_bytes(), "cwa")
    before = asyncio.run(roster.swap(swapped))
    _, authority = certify(roster)
    cluster.deployments.clear()

    restarted = start(cluster, nodes=["z"])
    after = membership(restarted)
    assert after.nodes == (
        Node("z"),
        Node("a", "http://10.0.0.1:8000", ("10.0.0.1", 6), ("10.0.0.1", 7)),
    )
    assert after.policy == swapped
    assert after.user_hash_key == before.user_hash_key
    assert after.serial >= before.serial
    certify(restarted)[0].verify_directly_issued_by(authority)
    assert cluster.deployments == []


def test_a_service_with_other_settings_inherits_nothing():
    first = start(cluster := FakeCluster("a"), nodes=["z"])
    asyncio.run(first.swap(PolicySource("all")))
    cluster.deployments.clear()
    second = start(cluster, steps=7)
    assert membership(second).nodes == (Node("a"),)
    assert membership(second).policy == PolicySource("local")
    assert certify(second)[1].public_key() != certify(first)[1].public_key()
    assert cluster.deployments == ["amco-worker-a", "amco-station-a"]


def test_a_new_user_config_swaps_the_policy_unless_it_is_bad():
    roster = start(FakeCluster("a"))
    asyncio.run(roster.configure({"policy": "all"}))
    with pytest.raises(UserError, match="unknown policy"):
        asyncio.run(roster.configure({"policy": "nonsense"}))
    assert membership(roster).policy == PolicySource("all")


def test_the_record_follows_the_policy_until_the_service_is_stopped(state_folder):
    roster = start(FakeCluster("a"))
    asyncio.run(roster.swap(PolicySource("all")))
    assert record.load(state_folder)[1] == PolicySource("all")
    asyncio.run(roster.forget())
    assert record.load(state_folder) is None


def test_the_first_default_model_stands_even_after_a_restart():
    roster = start(cluster := FakeCluster("a"))
    before = membership(roster)
    assert before.default_model is None
    chosen = asyncio.run(roster.choose_default_model("first"))
    assert chosen.default_model == "first"
    assert chosen.serial > before.serial
    assert asyncio.run(roster.choose_default_model("second")) == chosen
    assert asyncio.run(start(cluster).choose_default_model("third")).default_model == "first"


@pytest.mark.parametrize("app", ["amco-station-a", "amco-worker-a"])
def test_a_failed_start_is_tried_again_alone_after_a_growing_capped_pause(app):
    roster = start(cluster := FakeCluster("a", "b"))
    pauses = []
    for attempt in range(7):
        for _ in range(3):  # Serve's own quick tries
            asyncio.run(roster.fail("a", f"cause {attempt}", app))
        pauses.append(seconds_until_deployed(roster, cluster, app))
        assert cluster.deployments == [app]
        assert len(cluster.pinned_to) == 4
        assert problems(roster) == [f"cause {attempt}"]
    assert pauses == [2, 4, 8, 16, 32, 60, 60]


def test_a_problem_clears_once_its_own_part_runs_and_the_pauses_start_afresh():
    roster = start(cluster := FakeCluster("a"))
    asyncio.run(roster.fail("a", "busy port", "amco-station-a"))
    asyncio.run(roster.fail("a", "no models", "amco-worker-a"))
    pass_time(roster, cluster, 10)
    assert problems(roster) == ["busy port", "no models"]
    cluster.statuses["amco-station-a"] = AppStatus(running=True)
    pass_time(roster, cluster, 1)
    assert problems(roster) == ["no models"]
    asyncio.run(roster.fail("a", "busy port", "amco-station-a"))
    assert seconds_until_deployed(roster, cluster, "amco-station-a") == 2


def test_a_failed_restart_is_paused_even_while_serve_still_calls_it_running():
    roster = start(cluster := FakeCluster("a"))
    cluster.statuses["amco-station-a"] = AppStatus(running=True)
    asyncio.run(roster.fail("a", "busy port", "amco-station-a"))
    pass_time(roster, cluster, 1)
    assert problems(roster) == ["busy port"]
    assert set(cluster.pinned_to) == {"amco-worker-a"}


def test_a_failure_that_only_serve_saw_is_reported_and_tried_again():
    roster = start(cluster := FakeCluster("a"))
    cluster.statuses["amco-worker-a"] = AppStatus(failure="The actor died")
    assert seconds_until_deployed(roster, cluster, "amco-worker-a")
    assert cluster.deployments == ["amco-worker-a"]
    assert problems(roster) == ["amco-worker-a did not start: The actor died"]


def test_serve_is_seldom_asked_while_all_runs_and_a_crash_is_still_found():
    roster = start(cluster := FakeCluster("a"))
    cluster.statuses = dict.fromkeys(cluster.statuses, AppStatus(running=True))
    pass_time(roster, cluster, 5)
    cluster.apps = AsyncMock(wraps=cluster.apps)
    pass_time(roster, cluster, 60)
    assert cluster.apps.call_count == 2
    cluster.statuses["amco-worker-a"] = AppStatus(failure="The actor died")
    pass_time(roster, cluster, 30)
    assert problems(roster) == ["amco-worker-a did not start: The actor died"]


def test_a_stations_failure_spares_its_nodes_worker():
    roster = start(cluster := FakeCluster("a", "b"))
    cluster.statuses["amco-worker-a"] = AppStatus(running=True)
    pass_time(roster, cluster, 10)
    asyncio.run(roster.fail("a", "busy port", "amco-station-a"))
    assert seconds_until_deployed(roster, cluster, "amco-station-a")
    assert cluster.deployments == ["amco-station-a"]


@pytest.mark.parametrize("living", [{}, {"a": "id-new"}], ids=["leaves", "rejoins"])
def test_a_problem_goes_with_its_node(living):
    roster = start(cluster := FakeCluster("a"))
    asyncio.run(roster.fail("a", "busy port", "amco-station-a"))
    cluster.statuses["amco-station-a"] = AppStatus(failure="busy port")
    cluster.living = living
    asyncio.run(roster.reconcile())
    assert problems(roster) == []
    assert cluster.pinned_to.get("amco-station-a") == living.get("a")


def test_a_restarted_roster_takes_up_a_retry_that_was_paused():
    roster = start(cluster := FakeCluster("a"))
    asyncio.run(roster.fail("a", "busy port", "amco-station-a"))
    pass_time(roster, cluster, 1)
    cluster.deployments.clear()
    start(cluster)
    assert cluster.deployments == ["amco-station-a"]


def test_a_deployment_that_serve_did_not_take_is_made_again(monkeypatch):
    roster = start(cluster := FakeCluster("a"))
    cluster.living["a"] = "id-new"
    with monkeypatch.context() as patch, pytest.raises(ConnectionError):
        patch.setattr(cluster, "deploy", AsyncMock(side_effect=ConnectionError))
        asyncio.run(roster.reconcile())
    pass_time(roster, cluster, 10)
    assert set(cluster.pinned_to.values()) == {"id-new"}
