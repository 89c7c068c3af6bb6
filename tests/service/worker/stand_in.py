"""A server that answers as AUTOMATIC1111 1.10 does, and can be made to fail.

It follows modules/api/api.py, processing.py and sd_samplers.py. Like the real one, it ignores a
field that it does not know, so tests look at `drawn`: what each call really came to. Each image is
of one colour, which follows from its seed. The other kinds of server are in stand_in_kinds.py.
"""

import base64
import contextlib
import json
import re
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from PIL import Image, PngImagePlugin

from tests.builders import saved

LORA_TAG = re.compile(r"<lora:([^>]+)>")
LATENT_MODES = ("Latent", "Latent (bicubic)", "Latent (nearest-exact)")


def colour_of(seed):
    return (seed % 256, 7, 200)


def named(names):
    return [{"name": name} for name in names]


class Refusal(Exception):
    """An error reply. Its arguments are the status and the text."""


class StandIn:
    """One AUTOMATIC1111 on loopback. It refuses connections until `start`."""

    samplers = (
        *("Euler", "Euler a", "Heun", "LMS", "DDIM", "UniPC"),
        *("DPM++ 2M", "DPM++ SDE", "DPM++ 2M SDE"),
    )
    schedules = ("automatic", "uniform", "karras", "exponential", "sgm_uniform", "ddim", "beta")
    defaults = {  # noqa: RUF012
        "samples_format": "png",
        "CLIP_stop_at_last_layers": 1,
        "sd_vae": "Automatic",
        "uni_pc_variant": "bh1",
        "enable_prompt_comments": True,
    }
    has_comments = True
    model_hash = "0123456789"
    vaes = ("anime.vae.pt", "vae-ft-mse.safetensors")

    def __init__(self, models=("emulated",), auth=None, per_step_s=0.0005):
        self.models = models
        self.auth = auth
        self.per_step_s = per_step_s
        self.options = self.defaults | {"sd_model_checkpoint": self._title(models[0])}
        """The settings that it has saved. A new installation has saved few."""
        self.bodies = []
        self.drawn = []
        self.switches = 0
        self.calls = []
        self.tamper = lambda images, body: images
        self.gpu = threading.Lock()
        self._bind(0)
        self.port = self._server.server_port
        self.url = f"http://127.0.0.1:{self.port}"
        self._open = []
        self._running = False

    @property
    def current(self):
        title = self.options["sd_model_checkpoint"]
        return next(model for model in self.models if self._title(model) == title)

    def setting(self, name):
        return self.options.get(name, self.defaults[name])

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
        return f"sub\\{name}.safetensors [0123456789]"

    def _answer(self, request, body):
        given = request.headers.get("authorization")
        if self.auth and given != f"Basic {base64.b64encode(self.auth.encode()).decode()}":
            return 401, {"detail": "Incorrect username or password"}
        route = request.path.removeprefix("/sdapi/v1/")
        self.calls.append((request.command, route))
        try:
            if route in ("txt2img", "img2img"):
                if ("init_images" in body) != (route == "img2img"):
                    raise Refusal(404, "Init image not found")
                return self._draw(body, given)
            if body and route == "options":
                return 200, self._set_options(body)
            if body or route not in self._lists():
                raise Refusal(404, "Not Found")
            return 200, self._lists()[route]
        except Refusal as refusal:
            return refusal.args[0], {"detail": refusal.args[1]}

    def _lists(self):
        return {
            "sd-models": [
                {"title": self._title(model), "model_name": model, "hash": self.model_hash}
                for model in self.models
            ],
            "options": dict(self.options),
            "loras": [
                {"name": "ink", "alias": "ink_v2", "path": "styles/ink.safetensors"},
                {"name": "oil", "alias": "oil", "path": "oil.safetensors"},
            ],
            "samplers": named(self.samplers),
            "schedulers": named(self.schedules),
            "sd-vae": [{"model_name": name, "filename": f"/VAE/{name}"} for name in self.vaes],
            "embeddings": {"loaded": {"EasyNegative": {}}, "skipped": {"for_sdxl": {}}},
        }

    def _set_options(self, options):
        self.switches += "sd_model_checkpoint" in options
        self._apply(options)

    def _apply(self, options):
        for name, value in options.items():
            if name not in (*self.defaults, "sd_model_checkpoint"):
                raise Refusal(500, f"KeyError: {name}")
            self.options[name] = value

    @contextlib.contextmanager
    def _overridden(self, body):
        overrides = body.get("override_settings", {})
        before = self._to_restore(overrides)
        try:
            self._apply(overrides)
            yield
        finally:
            if body.get("override_settings_restore_afterwards", True):
                self._apply(before)

    def _to_restore(self, names):
        return {name: self.options[name] for name in names if name in self.options}

    def _draw(self, body, authorization):
        self.bodies.append(body)
        with self.gpu, self._overridden(body):
            drawn = SimpleNamespace(**self._interpret(body))
            self.drawn.append(drawn)
            time.sleep(self.per_step_s * body["steps"] * body["batch_size"])
        seeds = range(body["seed"], body["seed"] + body["batch_size"])
        images = [Image.new("RGB", drawn.size, colour_of(seed)) for seed in seeds]
        images = self.tamper(images, body)
        if images is None:
            return 500, {"error": "RuntimeError", "errors": f"with {authorization}, {self.auth}"}
        encoded = [base64.b64encode(self._encode(image)).decode() for image in images]
        return 200, {"images": encoded, "parameters": body, "info": self._info(seeds)}

    def _encode(self, image):
        """Overrides have been undone by now."""
        if self.setting("samples_format") == "jpg":
            return saved(image, "JPEG")
        (text := PngImagePlugin.PngInfo()).add_text("parameters", "the server's own")
        return saved(image, pnginfo=text)

    def _info(self, seeds):
        return json.dumps({"all_seeds": list(seeds), "index_of_first_image": 0})

    def _interpret(self, body):
        sampler, schedule = self._sampling(body)
        hires = self._hires(body) if body.get("enable_hr") else None
        strength = body.get("denoising_strength", 0.75) if "init_images" in body else 1
        vae = self.setting("sd_vae")
        if self.has_comments and self.setting("enable_prompt_comments"):
            body = body | {"prompt": re.sub("#.*", "", body["prompt"])}
        return {
            "model": self.current,
            "prompt": LORA_TAG.sub("", body["prompt"]).strip(),
            "negative_prompt": body["negative_prompt"],
            "loras": dict(self._lora(*tag.split(":")) for tag in LORA_TAG.findall(body["prompt"])),
            "sampler": sampler,
            "schedule": schedule,
            "cfg": body["cfg_scale"],
            "steps": int(body["steps"] * strength),
            "clip_skip": self.setting("CLIP_stop_at_last_layers"),
            "vae": vae if vae in self.vaes else None,
            "hires": hires,
            "size": hires["size"] if hires else (body["width"], body["height"]),
        }

    def _sampling(self, body):
        """None is the default, which is also what it makes of a name that it does not know."""
        sampler, schedule = body.get("sampler_name"), body.get("scheduler")
        if sampler == "UniPC":
            return f"UniPC {self.setting('uni_pc_variant')}", None
        takes_it = schedule in self.schedules and sampler != "DDIM"
        return sampler if sampler in self.samplers else None, schedule if takes_it else None

    def _lora(self, name, *weights):
        """Its name, and its weights for the text encoders and for the denoiser."""
        by_name = dict(weight.split("=") for weight in weights if "=" in weight)
        in_order = [weight for weight in weights if "=" not in weight]
        text = by_name.get("te", in_order[0] if in_order else 1)
        denoiser = by_name.get("unet", in_order[1] if in_order[1:] else text)
        return name, (float(text), float(denoiser))

    def _hires(self, body, steps_field="hr_second_pass_steps"):
        upscaler = body.get("hr_upscaler", "Latent")
        if upscaler not in (*LATENT_MODES, "Lanczos", "Nearest"):
            raise Refusal(500, f"could not find upscaler named {upscaler}")
        scale = body.get("hr_scale", 2)
        return {
            "size": (
                body.get("hr_resize_x") or int(body["width"] * scale),
                body.get("hr_resize_y") or int(body["height"] * scale),
            ),
            "steps": body.get(steps_field) or body["steps"],
            "strength": body.get("denoising_strength", 0.75),
            "upscaler": upscaler,
            "cfg": body["cfg_scale"],
        }
