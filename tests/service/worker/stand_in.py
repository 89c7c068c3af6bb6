"""A server that answers as AUTOMATIC1111 or stable-diffusion.cpp does, and can be made to fail.

Its replies follow modules/api/api.py of the first, and examples/server/routes_sdapi.cpp of the
second. Each image is of one colour, which follows from its seed.
"""

import base64
import contextlib
import json
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from PIL import Image, PngImagePlugin

from tests.builders import saved


def colour_of(seed):
    return (seed % 256, 7, 200)


class StandIn:
    def __init__(self, cpp=False, models=("emulated",), auth=None, per_step_s=0.0005):
        self.cpp, self.models, self.auth, self.per_step_s = cpp, models, auth, per_step_s
        self.current, self.bodies, self.switches = models[0], [], 0
        self.samplers = ["euler_a"] if cpp else ["Euler a", "DPM++ 2M"]
        self.tamper = lambda images, body: images
        self.gpu = threading.Lock()
        self._bind(0)
        self.port = self._server.server_port
        self.url = f"http://127.0.0.1:{self.port}"
        self._open, self._running = [], False

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.stop()

    def start(self):
        if self._server.socket.fileno() < 0:
            self._bind(self.port)
        self._server.server_activate()
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        self._running = True
        return self

    def stop(self):
        """As if killed."""
        if self._running:
            self._server.shutdown()
        self._server.socket.close()
        self._running = False
        for connection in self._open:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _bind(self, port):
        stand_in = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                stand_in._open.append(self.connection)
                body = self.rfile.read(int(self.headers.get("content-length", 0)))
                status, reply = stand_in._answer(self, body and json.loads(body))
                with contextlib.suppress(OSError):
                    self.send_response(status)
                    self.send_header("content-length", len(data := json.dumps(reply).encode()))
                    self.end_headers()
                    self.wfile.write(data)

            do_POST = do_GET

            def log_message(self, *arguments):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", port), Handler, bind_and_activate=False)
        self._server.server_bind()

    def _title(self, name):
        return name if self.cpp else f"sub\\{name}.safetensors [0123456789]"

    def _answer(self, request, body):
        given = request.headers.get("authorization")
        if self.auth and given != f"Basic {base64.b64encode(self.auth.encode()).decode()}":
            return 401, {"detail": "Incorrect username or password"}
        route = request.path.removeprefix("/sdapi/v1/")
        if route in ("txt2img", "img2img"):
            return self._draw(body, given)
        if body and route == "options" and not self.cpp:
            self.current = next(
                m for m in self.models if self._title(m) == body["sd_model_checkpoint"]
            )
            self.switches += 1
            return 200, None
        model_hash = "8888888888" if self.cpp else "0123456789"
        lists = {
            "sd-models": [
                {"title": self._title(m), "model_name": m, "hash": model_hash} for m in self.models
            ],
            "options": {"sd_model_checkpoint": self._title(self.current)},
            "loras": [{"name": "ink", "path": "styles/ink.safetensors"}],
            "samplers": [{"name": name} for name in self.samplers],
        }
        return (
            (200, lists[route]) if route in lists and not body else (404, {"detail": "Not Found"})
        )

    def _draw(self, body, authorization):
        if self.cpp and not body["prompt"]:
            return 400, {"error": "prompt required"}
        self.bodies.append(body)
        with self.gpu:
            time.sleep(self.per_step_s * body["steps"] * body["batch_size"])
        grid = 64 if self.cpp else 8
        size = [-(-body[side] // grid) * grid for side in ("width", "height")]
        seeds = range(body["seed"], body["seed"] + body["batch_size"])
        images = self.tamper([Image.new("RGB", size, colour_of(seed)) for seed in seeds], body)
        if images is None:
            return 500, {"error": "RuntimeError", "errors": f"with {authorization}, {self.auth}"}
        (text := PngImagePlugin.PngInfo()).add_text("parameters", "the server's own")
        encoded = [base64.b64encode(saved(image, pnginfo=text)).decode() for image in images]
        info = "" if self.cpp else json.dumps({"all_seeds": list(seeds), "index_of_first_image": 0})
        return 200, {"images": encoded, "parameters": body, "info": info}
