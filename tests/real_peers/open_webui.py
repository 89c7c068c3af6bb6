"""Open WebUI against the demo model in its OpenAI and AUTOMATIC1111 modes, and then in its ComfyUI
mode against two real ComfyUI servers, which `make test-comfyui` installs.

`python -m tests.real_peers.open_webui PATH/TO/open-webui`, which `pip install open-webui` puts in
an environment of its own.
"""

import base64
import contextlib
import json
import socket
import sys
import tempfile
from pathlib import Path

import httpx

from tests.builders import difference, opened
from tests.comfyui import small_model, workflows
from tests.comfyui.server import running_comfyui
from tests.commands import Background, Serving, eventually, own_environment
from tests.service.comfy import graphs

KEY, PROMPT = "a-key", "a red circle on a blue background"
OFFLINE = {
    "OFFLINE_MODE": "true",
    "ENABLE_OLLAMA_API": "false",
    "ENABLE_OPENAI_API": "false",
    "RAG_EMBEDDING_ENGINE": "openai",
    "RAG_OPENAI_API_BASE_URL": "http://127.0.0.1:9",
    "WEBUI_SECRET_KEY": "for this run alone, and long enough",
}


def settings(url):
    """As docs/tools.md gives them."""
    return {
        "ENABLE_IMAGE_GENERATION": "true",
        "IMAGE_GENERATION_ENGINE": "openai",
        "IMAGES_OPENAI_API_BASE_URL": f"{url}/v1",
        "IMAGES_OPENAI_API_KEY": KEY,
        "IMAGE_GENERATION_MODEL": "demo-model",
        "IMAGE_SIZE": "64x64",
        "IMAGE_STEPS": "20",
        "ENABLE_IMAGE_EDIT": "true",
        "IMAGE_EDIT_ENGINE": "openai",
        "IMAGES_EDIT_OPENAI_API_BASE_URL": f"{url}/v1",
        "IMAGES_EDIT_OPENAI_API_KEY": KEY,
        "IMAGE_EDIT_MODEL": "demo-model",
        "AUTOMATIC1111_BASE_URL": url,
        "AUTOMATIC1111_API_AUTH": f"anyone:{KEY}",
    }


def comfyui_settings(url):
    """As docs/tools.md gives them. A fixed seed lets a server be asked for the same picture."""

    def places(**nodes):
        entries = [{"type": kind, "node_ids": [n], "key": key} for kind, (n, key) in nodes.items()]
        return json.dumps(entries)

    shared = {"prompt": ("positive", "text"), "model": ("checkpoint", "ckpt_name")}
    return {
        "ENABLE_IMAGE_GENERATION": "true",
        "IMAGE_GENERATION_ENGINE": "comfyui",
        "COMFYUI_BASE_URL": url,
        "COMFYUI_API_KEY": KEY,
        "COMFYUI_WORKFLOW": json.dumps(workflows.classic()),
        "COMFYUI_WORKFLOW_NODES": places(**shared, n=("latent", "batch_size")),
        "IMAGE_GENERATION_MODEL": "small.safetensors",
        "ENABLE_IMAGE_EDIT": "true",
        "IMAGE_EDIT_ENGINE": "comfyui",
        "IMAGES_EDIT_COMFYUI_BASE_URL": url,
        "IMAGES_EDIT_COMFYUI_API_KEY": KEY,
        "IMAGES_EDIT_COMFYUI_WORKFLOW": json.dumps(workflows.small(graphs.img2img())),
        "IMAGES_EDIT_COMFYUI_WORKFLOW_NODES": places(**shared, image=("picture", "image")),
        "IMAGE_EDIT_MODEL": "small.safetensors",
    }


class OpenWebUI(httpx.Client):
    def call(self, path, body):
        response = self.post(f"/api/v1/{path}", json=body)
        assert response.is_success, response.text
        return response.json()

    def is_healthy(self):
        with contextlib.suppress(httpx.TransportError):
            return self.get("/health").is_success

    def models(self):
        return [model["id"] for model in self.get("/api/v1/images/models").json()]

    def generate(self, **fields):
        return self._files(self.call("images/generations", {"prompt": PROMPT, **fields}))

    def edit(self, png):
        edit = {
            "prompt": PROMPT,
            "image": f"data:image/png;base64,{base64.b64encode(png).decode()}",
        }
        return self._files(self.call("images/edit", edit | {"form_data": edit}))

    def _files(self, listed):
        return [self.get(each["url"]).raise_for_status().content for each in listed]


@contextlib.contextmanager
def signed_up(program, variables):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with (
        tempfile.TemporaryDirectory() as data,
        Background(
            *(program, "serve", "--host", "127.0.0.1", "--port", port),
            env=own_environment(DATA_DIR=data, **OFFLINE, **variables),
        ) as process,
        OpenWebUI(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False) as web,
    ):
        try:
            eventually(web.is_healthy, timeout_s=600, every_s=1)
            account = {"name": "test", "email": "test@example.com", "password": "a Password 1!"}
            web.headers["authorization"] = f"Bearer {web.call('auths/signup', account)['token']}"
            yield web
        except BaseException:
            print(process.output[-3000:])
            raise


def check_other_modes(program):
    def check(files, title):
        red, _, blue = opened(files[0]).getpixel((1, 1))
        assert opened(files[0]).size == (64, 64) and blue > red
        print(f"{title}: a picture with a blue background")

    with (
        Serving(env=own_environment(AMCO_API_KEY=KEY)) as service,
        signed_up(program, settings(service.url)) as web,
    ):
        check(drawn := web.generate(), "OpenAI mode, generation")
        check(web.edit(drawn[0]), "OpenAI mode, edit")
        config = web.get("/api/v1/images/config").json()
        web.call("images/config/update", config | {"IMAGE_GENERATION_ENGINE": "automatic1111"})
        assert web.models() == ["demo-model"]
        check(web.generate(), "AUTOMATIC1111 mode, generation")


def check_comfyui_mode(program):
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        models = small_model.save_files(folder).models
        flags = ["--comfy-port", 0, "--state-dir", folder / "state"]
        flags += ["--set", f"model_settings={json.dumps({'small': {'size': workflows.SIDE}})}"]
        for _ in range(2):
            scratch = Path(tempfile.mkdtemp(dir=folder))
            server = stack.enter_context(running_comfyui(models, scratch))
            flags += ["--remote", server.url]
        service = stack.enter_context(Serving(*flags, env=own_environment(AMCO_API_KEY=KEY)))
        web = stack.enter_context(signed_up(program, comfyui_settings(service.comfy_url)))
        assert sorted(web.models()) == ["small-v.safetensors", "small.safetensors"]
        drawn = web.generate(n=4)
        alone = server.queue(graphs.changed(workflows.classic(), "positive", text=PROMPT))()
        assert len(set(drawn)) == 4 and difference(opened(drawn[0]), alone) <= 1
        print("ComfyUI mode, generation: four pictures, the first as a server draws it alone")
        (edited,) = web.edit(drawn[1])
        changes = [difference(opened(edited), opened(each)) for each in drawn]
        assert opened(edited).size == alone.size and min(changes) > 0
        assert "amco-" in opened(edited).info["prompt"]
        print("ComfyUI mode, edit: a new picture from the upload")


if __name__ == "__main__":
    check_other_modes(sys.argv[1])
    check_comfyui_mode(sys.argv[1])
