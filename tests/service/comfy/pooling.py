"""A service in this process whose first nodes are ComfyUI stand-ins."""

import json

import pytest

from amco_ray.service.config import load_service
from amco_ray.service.worker.backends.remote.backend import RemoteBackend
from tests.builders import opened
from tests.commands import eventually
from tests.service.harness import Local

oldest_and_newest = pytest.mark.parametrize("version", ["2024", "2026"])


def pooling(*servers, workflows_dir=None, key_file=None, **settings):
    """The servers are w0, w1, …. Work goes to w0 while it is up, unless a policy is named."""
    nodes = [
        {"name": f"pc{index}", "remote": server.url, "remote_key_file": key_file}
        for index, server in enumerate(servers)
    ]
    small = {name: {"size": 64} for name in ("sd15", "other")}
    settings = {"policy": "local", "model_settings": small, "nodes": nodes} | settings
    settings["workflows_dir"] = workflows_dir
    config = load_service(**settings)
    return Local(*[RemoteBackend(config, node) for node in config.nodes], **settings)


def folder_of(path, **workflows):
    for name, graph in workflows.items():
        (path / f"{name}.json").write_text(json.dumps(graph))
    return path


def colours(response):
    assert response.status_code == 200, response.text
    return [opened(image["b64_json"]).getpixel((5, 5)) for image in response.json()["data"]]


def makers(response):
    assert response.status_code == 200, response.text
    return {image["node"] for image in response.json()["amco"]["images"]}


def status_of(local, index=0):
    return local.http.get("/v1/cluster").json()["nodes"][index]


def txt2img(local, prompt):
    return local.http.post("/sdapi/v1/txt2img", json={"prompt": prompt, "steps": 20})


def progress_of(local):
    """The progress of the oldest `txt2img` that is being drawn."""
    return local.http.get("/sdapi/v1/progress").json()["progress"]


def rescan(local, index=0):
    """Have a worker look at its server now, without waiting for its next scan."""
    local.run(local.workers[index].rescan())


def edit_workflow(local, folder, name, graph):
    """Returns once the station knows that its old times no longer hold."""
    folder_of(folder, **{name: graph})
    rescan(local)
    eventually(lambda: name not in status_of(local)["load_s"])


def assert_nothing_is_left(local, server, *others):
    """Check that the server's queue, history and output folder hold only these other prompts."""

    def is_clean():
        rescan(local)
        held = {prompt.id for prompt in server.in_state("pending", "running")} | {*server.history}
        return held == {prompt.id for prompt in others}

    eventually(is_clean)
    saved = [file for other in others for file in other.results.get("save", {}).get("images", ())]
    assert set(server.installed.files["output"]) == {file["filename"] for file in saved}
