"""Asking the test cluster, as its clients and Prometheus do."""

import contextlib
import json
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import yaml

from amco_ray.service.worker.backends.emulated import _tiles
from tests.builders import opened
from tests.commands import alive, eventually, plain_http
from tests.hosts.hosts import ADDRESSES, NAMES, three_hosts

KEY = "cluster-key"
PROMETHEUS = "http://127.0.0.1:9090/api/v1"
NODES = [{"name": name, "emulate": {"per_image_s": 0.4, "setup_s": 0.05}} for name in NAMES]
_MOST_REQUESTS = 2000


def http(method, station, path, headers=None, timeout=60, **request):
    headers = {"authorization": f"Bearer {KEY}", **(headers or {})}
    url = f"http://{ADDRESSES[station]}:8000{path}"
    return plain_http(method, url, headers=headers, timeout=timeout, **request)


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
    check_images(response.json(), seed, count)
    return response.json()["amco"]


def check_images(reply, seed, count):
    images = [opened(each["b64_json"]).tobytes() for each in reply["data"]]
    assert images == [_tiles(seed + index, 64, 64).tobytes() for index in range(count)]


def post_job(station, seed, count, **options):
    headers = {"prefer": "respond-async", "idempotency-key": f"{seed} {count}"}
    body = {"prompt": "x", "n": count, "seed": seed}
    response = http("POST", station, "/v1/images/generations", headers, json=body, **options)
    return response.raise_for_status().json()["id"], seed, count


def finished(station, job):
    """Checks its images, once it has succeeded."""
    job_id, seed, count = job
    with contextlib.suppress(httpx.TransportError):
        if (response := http("GET", station, f"/v1/jobs/{job_id}")).status_code != 503:
            assert response.json().get("status") in ("queued", "running", "succeeded"), (
                response.text
            )
            if response.json()["status"] == "succeeded":
                check_images(response.json(), seed, count)
                return True
    return False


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
            pool.answers = answers
            yield pool
        finally:
            stopping.set()
            sender.result()
    assert all(answer.result() for answer in answers)


def whole():
    return all(up(station) == "abc" for station in NAMES)


@contextlib.contextmanager
def configured_hosts():
    # Not under tmp_path, since Ray's socket paths must be short.
    with tempfile.TemporaryDirectory(prefix="amco") as folder, three_hosts(Path(folder)) as hosts:
        (hosts.folder / "api-key").write_text(KEY)
        config = {"host": "0.0.0.0", "api_key_file": "api-key", "nodes": NODES}
        (hosts.folder / "service.yaml").write_text(yaml.safe_dump(config))
        yield hosts


@contextlib.contextmanager
def serving_hosts():
    with configured_hosts() as hosts:
        for name in NAMES:
            hosts.start_node(name).wait_for("is the head|has joined")
        hosts.serve()
        eventually(whole)
        yield hosts
