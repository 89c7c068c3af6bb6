"""An emulated backend that lists the files of a test, and keeps the requests that reach it."""

from amco_ray.service.profiles import FileInfo, LoraInfo, ModelInfo
from tests.service.harness import Scripted


def model(name, **settings):
    return ModelInfo(name, **{"family": "emulated", "size": (64, 64)} | settings)


MODELS = {
    "a plain": model("a plain"),
    "anime": model("anime", sampler="Euler a", scheduler="karras", clip_skip=2, vae="kl-f8.pt"),
    "karras": model("karras", sampler="DPM++ 2M Karras"),
    "flux": model(
        "flux",
        family="flux",
        guidance_scale=3.5,
        is_flow=True,
        takes_negative=False,
        takes_clip_skip=False,
    ),
    "lcm": model("lcm", family="sd", takes_negative=False),
}
LORAS = {
    "ink": LoraInfo("ink.safetensors", alias="InkStyle_v2"),
    "oil": LoraInfo("oil.safetensors", alias="ink"),
    **{f"l{i}": LoraInfo(f"l{i}.safetensors", alias="last") for i in range(33)},
}
VAES = {
    "kl-f8": FileInfo("anime/kl-f8.vae.pt"),
    "ft-mse": FileInfo("ft-mse.safetensors"),
    "cut": FileInfo("cut.safetensors", "it is damaged"),
}
EMBEDDINGS = {
    "EasyNegative": FileInfo("EasyNegative.pt"),
    "my cat": FileInfo("my cat.pt"),
    "trap": FileInfo("trap.pt", "it holds code"),
}


class Stocked(Scripted):
    def __init__(self, models=MODELS, loras=LORAS, vaes=VAES, embeddings=EMBEDDINGS):
        self.files = {"models": models, "loras": loras, "vaes": vaes, "embeddings": embeddings}
        super().__init__(per_image_s=1e-4, setup_s=1e-4)
        self.requests = []
        self.before = self.requests.append

    def rescan(self):
        super().rescan()
        self.profile = self.profile._replace(model=min(self.files["models"]), **self.files)


def arrived(local, response):
    """What the first worker was last asked to draw, and the reply's warnings."""
    assert response.status_code == 200, response.text
    return local.backends[0].requests[-1], response.json()["amco"]["warnings"]


AWKWARD_MODELS = {
    name: model(name, steps=2, **defaults)
    for name, defaults in {
        "bare": {},
        "tuned": {"sampler": "Euler a", "scheduler": "karras", "clip_skip": 2, "vae": "soft"},
        "scheduled": {"scheduler": "exponential", "size": (80, 48)},
        "flow": {"is_flow": True, "takes_clip_skip": False, "grid": 16},
        "tuned flow": {"is_flow": True, "sampler": "DPM++ 2M", "scheduler": "beta"},
        'z[é 猫], Seed: 1, "Steps: 2"': {"sampler": "DPM++ 2M Karras"},
    }.items()
}
AWKWARD_VAES = {name: FileInfo(name) for name in ("soft", "Clip skip: 3, é")}


def awkwardly_stocked():
    """With defaults and names that a picture's text could get wrong. It takes any LoRA."""
    return Stocked(AWKWARD_MODELS, None, AWKWARD_VAES, {"easy": FileInfo("easy")})
