"""Open WebUI against the demo model, in its OpenAI mode and then in its AUTOMATIC1111 mode.

`python -m tests.real_peers.open_webui PATH/TO/open-webui`, which `pip install open-webui` puts in
an environment of its own.
"""

import base64
import contextlib
import socket
import sys
import tempfile

import httpx

from tests.builders import opened
from tests.commands import Background, Serving, eventually, own_environment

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


def check(http):
    def healthy():
        with contextlib.suppress(httpx.TransportError):
            return http.get("/health").is_success

    def call(path, body):
        response = http.post(f"/api/v1/{path}", json=body)
        assert response.is_success, response.text
        return response.json()

    def picture(path, body, title):
        data = http.get(call(f"images/{path}", body)[0]["url"]).raise_for_status().content
        red, _, blue = opened(data).getpixel((1, 1))
        assert opened(data).size == (64, 64) and blue > red
        print(f"{title}: a picture with a blue background")
        return data

    eventually(healthy, timeout_s=600, every_s=1)
    account = {"name": "test", "email": "test@example.com", "password": "a Password 1!"}
    http.headers["authorization"] = f"Bearer {call('auths/signup', account)['token']}"
    drawn = picture("generations", {"prompt": PROMPT}, "OpenAI mode, generation")
    edit = {"prompt": PROMPT, "image": f"data:image/png;base64,{base64.b64encode(drawn).decode()}"}
    picture("edit", edit | {"form_data": edit}, "OpenAI mode, edit")

    config = http.get("/api/v1/images/config").json()
    call("images/config/update", config | {"IMAGE_GENERATION_ENGINE": "automatic1111"})
    assert [model["id"] for model in http.get("/api/v1/images/models").json()] == ["demo-model"]
    picture("generations", {"prompt": PROMPT}, "AUTOMATIC1111 mode, generation")


def main(program):
    with (
        tempfile.TemporaryDirectory() as data,
        Serving(env=own_environment(AMCO_API_KEY=KEY)) as service,
    ):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        variables = own_environment(DATA_DIR=data, **OFFLINE, **settings(service.url))
        with Background(
            program, "serve", "--host", "127.0.0.1", "--port", port, env=variables
        ) as web:
            try:
                check(
                    httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False)
                )
            except BaseException:
                print(web.output[-3000:])
                raise


if __name__ == "__main__":
    main(*sys.argv[1:])
