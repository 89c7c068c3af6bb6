"""What a running service and the commands answer, as lines of text: statuses, keys and their types.

It uses only HTTP and the command line, so it runs against any release. To record one, serve its
demo model with `amco serve --nodes 2`, and run `python answers.py URL` where `amco_ray` is that
release's.
"""

import base64
import io
import json
import subprocess
import sys
import time

import httpx
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

DRAW = {"prompt": "a red circle", "steps": 2, "seed": 1}
SDAPI_LISTS = (
    "latent-upscale-modes loras options progress prompt-styles samplers schedulers scripts "
    "sd-models sd-vae upscalers"
)
# Alerts and dashboards select these labels by their values. Other labels hold nodes' names.
LABELS_WITH_FIXED_VALUES = ("outcome", "part", "le")


def kind(value):
    """JSON's name for it. Programs cannot tell 1 from 1.0."""
    kinds = {bool: "boolean", int: "number", float: "number", str: "string"}
    return (kinds | {list: "array", dict: "object"})[type(value)]


def shape(value, path):
    if value is None:
        yield path
        return
    yield from (path, f"{path}: {kind(value)}")
    if isinstance(value, list):
        for item in value:
            yield from shape(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield from shape(inner, f"{path}.{key}")


def answer(name, response):
    yield f"{name} is {response.status_code} {response.headers['content-type'].partition(';')[0]}"
    if "json" in response.headers["content-type"]:
        yield from shape(response.json(), f"{name} gives ")
    if response.is_error:
        error = response.json()["error"]
        yield from (f"{name} has {key} {error[key]}" for key in ("type", "code", "param"))


def events(name, response):
    for line in response.text.splitlines():
        if line.startswith("event:"):
            yield f"{name} sends {line}"
        elif line.startswith("data:"):
            yield from shape(json.loads(line.removeprefix("data:")), f"{name} gives ")


def png(colour):
    file = io.BytesIO()
    Image.new("RGB", (64, 64), colour).save(file, "PNG")
    return file.getvalue()


def images(http):
    def generate(**fields):
        return http.post("/v1/images/generations", json=DRAW | fields)

    upload = {"data": DRAW, "files": {"image": png("blue"), "mask": png("white")}}
    yield from answer("a generation", generate())
    yield from events("a streamed generation", generate(stream=True))
    yield from answer("an edit", http.post("/v1/images/edits", **upload))
    yield from answer("a repair", http.post("/v1/images/repairs", **upload))
    upload["data"] = DRAW | {"stream": "true"}
    yield from events("a streamed edit", http.post("/v1/images/edits", **upload))
    yield from answer("a request for no image", generate(n=0))
    yield from answer("an unknown field", generate(colour="red"))
    yield from answer("an impossible deadline", generate(n=64, steps=150, deadline_s=0.001))


def status(http):
    for path in ("/healthz", "/readyz", "/v1/models", "/v1/policy", "/v1/targets"):
        yield from answer(f"GET {path}", http.get(path))
    yield from answer("GET /v1/cluster", http.get("/v1/cluster?timeline=true"))
    yield from answer("POST /v1/plan", http.post("/v1/plan", json={"task": {"images": 2}}))
    for family in text_string_to_metric_families(http.get("/metrics").text):
        if family.name.startswith("amco_"):
            yield f"metric {family.name} is a {family.type}"
            for sample in family.samples:
                for label in set(sample.labels) & set(LABELS_WITH_FIXED_VALUES):
                    yield f"metric {sample.name} has {label} {sample.labels[label]}"


def jobs(http):
    asynchronous = {"prefer": "respond-async"}
    accepted = http.post("/v1/images/generations", json=DRAW, headers=asynchronous)
    yield from answer("a new job", accepted)
    location = accepted.headers["location"]
    given_up_at = time.monotonic() + 60
    while (job := http.get(location)).json()["status"] != "succeeded":
        assert time.monotonic() < given_up_at, job.text
        time.sleep(0.05)
    yield from answer("a finished job", job)
    yield from answer("a job's picture", http.get(f"{location}/images/0"))
    yield from answer("deleting a job", http.delete(location))
    yield from answer("a deleted job", http.get(location))
    linked = http.post("/v1/images/generations", json=DRAW | {"response_format": "url"})
    yield from answer("a generation with links", linked)
    yield from answer("a link", http.get(linked.json()["data"][0]["url"]))


def sdapi(http):
    sources = {"txt2img": {}, "img2img": {"init_images": [base64.b64encode(png("blue")).decode()]}}
    for route, fields in sources.items():
        response = http.post(f"/sdapi/v1/{route}", json=DRAW | fields)
        yield from answer(f"POST /sdapi/v1/{route}", response)
        yield from shape(json.loads(response.json()["info"]), f"POST /sdapi/v1/{route} has info")
    for route in SDAPI_LISTS.split():
        yield from answer(f"GET /sdapi/v1/{route}", http.get(f"/sdapi/v1/{route}"))


def run_command(*arguments):
    command = [sys.executable, "-m", "amco_ray", *arguments]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def commands(url, run):
    small = ("testbed", "--set", "tasks=20", "--episodes", "2", "--policy", "optimal")
    for name, *arguments in (("status", "--url", url), ("simulate", *small), ("compare", *small)):
        yield from shape(run(name, *arguments, "--json"), f"amco {name} --json gives ")


def answers(url, run=run_command):
    """`run(*arguments)` runs a command, and returns the JSON that it prints."""
    with httpx.Client(base_url=url, trust_env=False, timeout=120) as http:
        lines = {*images(http), *status(http), *commands(url, run)}
        if "/sdapi/v1/txt2img" in http.get("/openapi.json").json()["paths"]:  # since 0.2.0
            lines |= {*jobs(http), *sdapi(http)}
    return {line.rstrip() for line in lines}


if __name__ == "__main__":
    print("\n".join(sorted(answers(sys.argv[1]))))
