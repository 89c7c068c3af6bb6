"""Three Ray nodes as separate hosts. The tests share them, and run in order."""

import contextlib
import json
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
import yaml

from amco_ray.service.worker.backends.emulated import _tiles
from tests.builders import opened
from tests.commands import AMCO, ROOT, Background, alive, eventually, plain_http, tool
from tests.hosts.hosts import ADDRESSES, HEAD, NAMES, three_hosts
from tests.service.harness import metric

KEY = "cluster-key"
PROMETHEUS = "http://127.0.0.1:9090/api/v1"
NODES = [{"name": name, "emulate": {"per_image_s": 0.4, "setup_s": 0.05}} for name in NAMES]
_MOST_REQUESTS = 400


def http(method, station, path, **request):
    headers = {"authorization": f"Bearer {KEY}"}
    url = f"http://{ADDRESSES[station]}:8000{path}"
    return plain_http(method, url, headers=headers, timeout=60, **request)


def nodes(station="a"):
    with contextlib.suppress(httpx.TransportError):
        return {
            n["name"]: n for n in http("GET", station, "/v1/cluster?timeline=1").json()["nodes"]
        }
    return {}


def up(station="a"):
    return "".join(sorted(name for name, node in nodes(station).items() if node["up"]))


def generate(station, seed, count):
    """Checks that exactly the images of a run without faults come back."""
    response = http(
        "POST", station, "/v1/images/generations", json={"prompt": "x", "n": count, "seed": seed}
    )
    assert response.status_code == 200, response.text
    images = [opened(each["b64_json"]).tobytes() for each in response.json()["data"]]
    assert images == [_tiles(seed + index, 64, 64).tobytes() for index in range(count)]
    return response.json()["amco"]


def makers(station="a"):
    return {image["node"] for image in generate(station, 0, 9)["images"]}


def last_batch_began_at(task, names):
    """None until the timelines show all its images done, as a report can trail the answer."""
    found, now = nodes(), time.monotonic()
    batches = [b for name in names for b in found[name]["timeline"] if b["task"] == task["id"]]
    if sum(b["images"] for b in batches if b["state"] == "done") < len(task["images"]):
        return None
    return now + max(b["start_s"] for b in batches)


def query(expression):
    with contextlib.suppress(httpx.TransportError, json.JSONDecodeError):
        reply = plain_http("GET", f"{PROMETHEUS}/query", params={"query": expression})
        return [
            (each["metric"], float(each["value"][1])) for each in reply.json()["data"]["result"]
        ]
    return []


def process_named(node, title):
    (found,) = [each for each in node.family() if alive(each) and title in " ".join(each.cmdline())]
    return found


@contextlib.contextmanager
def steady_load(*stations):
    stopping, answers = threading.Event(), []

    def send(pool):
        for index in range(_MOST_REQUESTS):
            answers.append(pool.submit(generate, stations[index % len(stations)], index, 1))
            if stopping.wait(0.7):
                return

    with ThreadPoolExecutor(32) as pool:
        sender = pool.submit(send, pool)
        try:
            yield pool
        finally:
            stopping.set()
            sender.result()
    assert all(answer.result() for answer in answers)


@pytest.fixture(scope="module")
def hosts():
    # Not under tmp_path, since Ray's socket paths must be short.
    with tempfile.TemporaryDirectory(prefix="amco") as folder, three_hosts(Path(folder)) as made:
        (made.folder / "api-key").write_text(KEY)
        made.start_node("a").wait_for("is the head")
        made.start_node("b").wait_for("has joined")
        yield made


@pytest.fixture(scope="module")
def prometheus(hosts):
    shutil.copytree(ROOT / "cluster" / "prometheus", folder := hosts.folder / "prometheus")
    text = (folder / "prometheus.yml").read_text().replace("head:", f"{ADDRESSES['a']}:")
    text = re.sub(r"interval: \d+s", "interval: 1s", text.replace("/etc/amco", str(hosts.folder)))
    (folder / "prometheus.yml").write_text(text)
    flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
    with Background(tool("prometheus"), *flags, "--web.listen-address=127.0.0.1:9090"):
        yield


def test_training_on_two_nodes_survives_a_killed_env_runner(hosts):
    flags = [
        "--set",
        "env_runners=3",
        "--set",
        "slots=5",
        "--set",
        "updates_per_step=10",
        "--episodes",
        160,
    ]
    out = hosts.folder / "run"
    with hosts.run("a", *AMCO, "train", "--address", HEAD, "--out", out, *flags) as training:
        eventually((out / "checkpoint.json").exists, timeout_s=120)
        runners = [p for p in hosts.nodes["b"].family() if "EpisodeRunner" in " ".join(p.cmdline())]
        runners[0].kill()
        assert not (out / "policy.safetensors").exists()
        assert training.process.wait(120) == 0, training.output
    assert json.loads((out / "checkpoint.json").read_text())["folder"] == "checkpoint-000160"


def test_the_service_starts_with_a_node_absent_and_takes_it_in_later(hosts):
    config = {"host": "0.0.0.0", "api_key_file": "api-key", "nodes": NODES}
    (hosts.folder / "service.yaml").write_text(yaml.safe_dump(config))
    output = hosts.finish("a", *AMCO, "serve", hosts.folder / "service.yaml", "--address", HEAD)
    assert f"b: http://{ADDRESSES['b']}:8000\nc: absent" in output
    eventually(lambda: up("b") == "ab")
    assert makers("b") == {"a", "b"}
    hosts.start_node("c").wait_for("has joined")
    eventually(lambda: all(up(station) == "abc" for station in NAMES), timeout_s=120)
    assert makers("c") == set(NAMES)


def test_a_wrong_token_is_turned_away(hosts):
    (hosts.folder / "wrong").write_text("0" * 64)
    wrong = {"RAY_AUTH_TOKEN_PATH": str(hosts.folder / "wrong")}
    output = hosts.finish("b", *AMCO, "stop", "--address", HEAD, status=2, **wrong)
    assert re.fullmatch(r"amco: the cluster at .* wants its token.*\n", output)


def test_prometheus_counts_what_clients_saw_and_feeds_every_panel(hosts, prometheus):
    def counts():
        found = query("amco_requests_total > 0")
        return Counter({(labels["station"], labels["outcome"]): value for labels, value in found})

    eventually(lambda: len(query("up == 1")) == 3)
    seen = Counter({("b", "ok"): 1, ("c", "ok"): 1})  # from the test of the start
    for station in NAMES:
        for outcome, body in {
            "ok": {},
            "invalid": {"n": 0},
            "refused": {"deadline_s": 0.01},
        }.items():
            response = http("POST", station, "/v1/images/generations", json={"prompt": "x", **body})
            assert response.status_code == {"ok": 200, "invalid": 400, "refused": 429}[outcome]
            seen[station, outcome] += 1
    eventually(lambda: counts() == seen)
    assert query("sum(amco_images_total)")[0][1] == 9 + 9 + 3
    dashboard = json.loads((ROOT / "cluster/grafana/dashboards/amco.json").read_text())
    for target in (target for panel in dashboard["panels"] for target in panel["targets"]):
        found = query(re.sub(r"\$__\w+", "5m", target["expr"]))
        assert found and all(value >= 0 for _, value in found), target  # which NaN is not
    metrics = http("GET", "a", "/metrics").content
    assert subprocess.run([tool("promtool"), "check", "metrics"], input=metrics).returncode == 0


def test_logs_carry_a_requests_id_from_station_to_worker(hosts):
    request_id, logs = generate("b", 0, 1)["id"], hosts.folder / "ray/session_latest/logs/serve"

    def mentions():
        return {
            re.search("station|worker", p.name)[0]
            for p in logs.iterdir()
            if request_id in p.read_text()
        }

    eventually(lambda: mentions() == {"station", "worker"})


def kill_worker(hosts):
    process_named(hosts.nodes["c"], "ServeReplica:amco-worker-c").kill()
    return lambda: None


def kill_node(hosts):
    hosts.nodes["c"].kill()

    def restart():
        firing = 'ALERTS{alertname="AmcoNodeDown", alertstate="firing"}'
        assert [labels["worker"] for labels, _ in eventually(lambda: query(firing))] == ["c"]
        hosts.start_node("c")

    return restart


def freeze(hosts):
    hosts.nodes["c"].signal_all(signal.SIGSTOP)
    return lambda: hosts.nodes["c"].signal_all(signal.SIGCONT)


def cut_off(hosts):
    hosts.set_link("c", "down")

    def reconnect():
        time.sleep(10)  # long enough for Ray to declare it dead
        hosts.set_link("c", "up")

    return reconnect


@pytest.mark.parametrize("fault", [kill_worker, kill_node, freeze, cut_off])
def test_no_request_is_lost_to_a_fault_and_the_node_gets_work_again(hosts, prometheus, fault):
    with steady_load("a", "b") as pool:
        caught = pool.submit(generate, "a", 1000, 9)
        eventually(
            lambda: any(
                b["state"] == "running" and b["images"] > 1 for b in nodes()["c"]["timeline"]
            )
        )
        struck_at = time.monotonic()
        mend = fault(hosts)
        task = caught.result()
        assert "c" in {shard["node"] for shard in task["plan"]}
        assert "c" not in {image["node"] for image in task["images"]}
        rerun_s = eventually(lambda: last_batch_began_at(task, "ab")) - struck_at
        print(f"{fault.__name__}: lost images ran elsewhere after {rerun_s:.1f} s")
        assert 0 < rerun_s < 5
        mend()
        eventually(lambda: all(up(station) == "abc" for station in NAMES), timeout_s=120)
        eventually(lambda: "c" in makers())


def test_sigterm_drains_a_node(hosts):
    def retried():
        return metric(f"http://{ADDRESSES['a']}:8000", "amco_retried_images_total")

    with ThreadPoolExecutor() as pool:
        before = retried()
        own, others = pool.submit(generate, "c", 0, 24), pool.submit(generate, "a", 0, 24)
        eventually(lambda: nodes()["c"]["backlog_images"] > 8)
        family = hosts.nodes["c"].family()
        hosts.nodes["c"].process.terminate()
        assert all("c" in {i["node"] for i in task.result()["images"]} for task in (own, others))
    assert hosts.nodes["c"].process.wait(60) == 0
    assert not list(filter(alive, family))
    assert retried() == before
    assert makers() == {"a", "b"}


def test_stop_takes_the_service_down_and_rays_own_deploy_brings_one_up(hosts):
    assert hosts.finish("a", *AMCO, "stop", "--address", HEAD) == "The service is down\n"
    assert not nodes("a") and not nodes("b")
    config = yaml.safe_load((ROOT / "serve" / "ray-serve.yaml").read_text())
    (application,) = config["applications"]
    application["args"] |= {"api_key_file": str(hosts.folder / "api-key"), "nodes": NODES}
    for policy in ("adqn-rank", "optimal"):
        application["deployments"][0]["user_config"]["policy"] = policy
        (hosts.folder / "deploy.yaml").write_text(yaml.safe_dump(config))
        serve = Path(sys.executable).with_name("serve")
        hosts.finish("a", serve, "deploy", hosts.folder / "deploy.yaml", RAY_AUTH_MODE="token")
        eventually(lambda: up("b") == "ab", timeout_s=120)
        eventually(lambda wanted=policy: generate("b", 0, 1)["policy"] == wanted)
