"""A service in this process with a ComfyUI port before stand-ins, and a client for such a port."""

import contextlib
import json

import httpx
from websockets.sync.client import connect

from amco_ray.service.config import load_service
from amco_ray.service.worker.backends.remote.backend import RemoteBackend
from tests.builders import opened
from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.stand_in import ComfyStandIn
from tests.service.harness import Local


class ComfyClient(httpx.Client):
    """A client of ComfyUI's API, for our port or for a real server."""

    def __init__(self, url, **options):
        super().__init__(base_url=url, timeout=60, trust_env=False, verify=False, **options)
        self.url = url

    def queue(self, graph, **fields):
        response = self.post("/prompt", json={"prompt": graph, **fields})
        assert response.status_code == 200, response.text
        return response.json()["prompt_id"]

    def refusal(self, graph, **fields):
        response = self.post("/prompt", json={"prompt": graph, **fields})
        assert response.status_code == 400, response.text
        return response.json()

    def ended(self, prompt_id, timeout_s=60):
        """Wait for a prompt to end, and return its entry in the history."""
        path = f"/history/{prompt_id}"
        return eventually(lambda: self.get(path).json(), timeout_s, 0.02)[prompt_id]

    def files(self, prompt_id, node="save"):
        entry = self.ended(prompt_id)
        assert entry["status"]["completed"], entry["status"]
        return entry["outputs"][node]["images"]

    def contents(self, file):
        return self.get("/view", params=file).raise_for_status().content

    def pictures(self, prompt_id):
        return [opened(self.contents(file)) for file in self.files(prompt_id)]

    def colours(self, prompt_id):
        return [picture.getpixel((0, 0)) for picture in self.pictures(prompt_id)]

    def error(self, prompt_id):
        kind, data = self.ended(prompt_id)["status"]["messages"][-1]
        assert kind == "execution_error"
        return data

    def status(self, prompt_id):
        return self.get(f"/api/jobs/{prompt_id}").json().get("status")

    def wait_until_running(self, *prompt_ids):
        eventually(lambda: all(self.status(prompt_id) == "in_progress" for prompt_id in prompt_ids))

    def upload(self, name, data, **fields):
        return self.post("/upload/image", files={"image": (name, data)}, data=fields)

    def websocket(self, client_id="me", **options):
        address = f"ws{self.url.removeprefix('http')}/ws?clientId={client_id}"
        return connect(address, proxy=None, max_size=None, max_queue=None, **options)


def heard(websocket, prompts=1, timeout_s=60):
    """All messages up to the end of so many prompts, as pairs of a kind and its data."""
    messages = []
    while prompts:
        message = websocket.recv(timeout_s)
        if isinstance(message, bytes):
            messages.append(("frame", message))
            continue
        kind, data = (parsed := json.loads(message))["type"], parsed["data"]
        messages.append((kind, data))
        prompts -= kind == "executing" and data["node"] is None
    return messages


@contextlib.contextmanager
def fronting(*servers, key=None, key_file=None, **settings):
    """The servers are w0, w1, …. The service's `comfy` is a client of its ComfyUI port."""
    nodes = [
        {"name": f"w{index}", "remote": server.url, "remote_key_file": key_file}
        for index, server in enumerate(servers)
    ]
    small = {"sd15": {"size": 64, "steps": 2}}
    settings = {"nodes": nodes, "comfy_port": 0, "model_settings": small} | settings
    config = load_service(**settings)
    backends = [RemoteBackend(config, node) for node in config.nodes]
    headers = {"authorization": f"Bearer {key}"} if key else {}
    with (
        Local(*backends, key=key, **settings) as local,
        ComfyClient(local.comfy_url, headers=headers) as local.comfy,
    ):
        local.comfy.get("/object_info")  # it waits for each server's list
        yield local


@contextlib.contextmanager
def stand_ins(count=2, version="2026", **options):
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(ComfyStandIn(version, **options)).start() for _ in range(count)]


def drawing(seed=1, text="mine", batch=1, **sampler):
    graph = graphs.changed(graphs.classic(), "latent", width=64, height=64, batch_size=batch)
    graphs.changed(graph, "positive", text=text)
    return graphs.changed(graph, "sampler", **{"seed": seed, "steps": 2} | sampler)


def copying(name):
    """A graph that saves a picture of the size of the one that it loads."""
    return {"load": graphs.load_picture(name), "save": graphs.save("load")}


def hold(*servers, text="mine"):
    """Prompts with this text stop after their first step, until the returned list is cleared."""
    is_held = [True]
    for server in servers:
        server.pause_if = lambda prompt, node_id, step: is_held and step and prompt.says(text)
    return is_held


def define(server, name, required, optional=None, module="comfy_extras.x", output=("IMAGE",)):
    """Have the stand-in list such a class, and accept any inputs for it."""
    installed, describe = server.installed, server.installed.describe
    installed.classes[name] = {}
    entry = {
        "input": {"required": required, "optional": optional or {}},
        "output": list(output),
        "python_module": module,
        "output_node": False,
    }
    installed.describe = lambda class_type: entry if class_type == name else describe(class_type)


def through(class_type, **inputs):
    """One node of that class, whose picture is saved."""
    return {"n": graphs.node(class_type, **inputs), "save": graphs.save("n")}
