"""stable-diffusion.cpp's server beside a local worker, both with SD 1.5 of random weights.

`python -m tests.real_peers.sd_cpp PATH/TO/sd-server`. CMake builds that target in a clone of
stable-diffusion.cpp, with SD_SERVER_BUILD_FRONTEND, SD_WEBP and SD_WEBM off. Takes about 10 GB.
"""

import re
import socket
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import yaml
from diffusers import PNDMScheduler, StableDiffusionPipeline
from safetensors.torch import load_file, save_file
from transformers import CLIPTextConfig, CLIPTextModel

from amco_ray.experiments.demo_model.architecture import build_tokenizer
from amco_ray.service.config import load_service
from amco_ray.service.messages import DrawRequest, HiresPass
from amco_ray.service.worker.backends.remote.backend import RemoteBackend
from benchmarks.sd15 import build_unet, build_vae
from tests.builders import box_mask, noise, opened, saved
from tests.commands import Background, Serving, eventually


def save_model(folder):
    tokenizer = build_tokenizer()
    tokenizer.model_max_length = 77
    text_config = CLIPTextConfig(hidden_size=768, intermediate_size=3072, num_attention_heads=12)
    StableDiffusionPipeline(
        vae=build_vae(),
        text_encoder=CLIPTextModel(text_config),
        tokenizer=tokenizer,
        unet=build_unet(),
        scheduler=PNDMScheduler(skip_prk_steps=True, steps_offset=1),
        safety_checker=None,
        feature_extractor=None,
        requires_safety_checker=False,
    ).save_pretrained(folder)


def save_for_both(folder):
    """The server wants float16, and the text encoder's older names."""
    save_model(folder)
    for path in folder.glob("*/*.safetensors"):
        prefix = "text_model." * (path.parent.name == "text_encoder")
        tensors = {prefix + k.removeprefix(prefix): v.half() for k, v in load_file(path).items()}
        save_file(tensors, path, {"format": "pt"})


def check(http, server):
    def nodes():
        return {node["name"]: node for node in http.get("/v1/cluster").json()["nodes"]}

    def generate(count, **more):
        reply = http.post("/v1/images/generations", json={"prompt": "a cat", "n": count, **more})
        reply = reply.raise_for_status().json()
        assert [opened(each["b64_json"]).size for each in reply["data"]] == [(64, 64)] * count
        return [image["node"] for image in reply["amco"]["images"]]

    eventually(lambda: nodes()["cpp"]["up"], timeout_s=300, every_s=1)
    http.put("/v1/policy", json={"name": "optimal"}).raise_for_status()
    print("one request was drawn by", makers := generate(12))
    assert set(makers) == {"cpp", "local"}

    http.put("/v1/policy", json={"name": "local"}).raise_for_status()
    picture, mask = noise(), box_mask()
    reply = http.post("/v1/images/repairs", files={"image": saved(picture), "mask": saved(mask)})
    reply = reply.raise_for_status().json()
    changed = (np.asarray(opened(reply["data"][0]["b64_json"])) != picture).any(2)
    assert reply["amco"]["images"][0]["node"] == "cpp"
    assert changed[np.asarray(mask) > 0].mean() > 0.9 and not changed[np.asarray(mask) == 0].any()
    print("the server repaired the masked part alone")

    with ThreadPoolExecutor() as pool:
        answer = pool.submit(generate, 4)
        eventually(lambda: nodes()["cpp"]["backlog_images"])
        server.kill()
        assert answer.result() == ["local"] * 4
    print("with the server killed in mid-request, the reply was whole")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def check_dialect(program, model):
    """The server's log shows what it made of each call. Its model only has Flux's name."""
    (renamed := model.with_name("flux-in-name")).symlink_to(model)
    port = free_port()
    with Background(program, "-m", renamed, "--listen-port", port, "-t", 1, "-v") as server:
        server.wait_for("listening on", timeout_s=600)
        config = load_service(nodes=[{"name": "cpp", "remote": f"127.0.0.1:{port}"}])
        backend = RemoteBackend(config, config.nodes[0])
        backend.rescan()

        def draw(*expected, **changes):
            request = DrawRequest("a cat", "", 64, 64, 1, 2.5, (1,), model=renamed.name)
            request = request._replace(**changes)
            logged = len(server.output)
            (drawing,) = backend.draw(request, lambda: None)
            assert drawing.image.size == request.image_size
            log = server.output[logged:]
            assert all(re.search(pattern, log) for pattern in expected), log
            return drawing.warnings

        assert not draw(r"txt_cfg: 1\.00", r"distilled_guidance: 2\.50", r'prompt: "a cat"')
        assert not draw(
            *("sample_method: heun", "scheduler: discrete", "clip_skip: 3"),
            sampler="Heun",
            scheduler="normal",
            clip_skip=3,
        )
        assert not draw(
            re.escape(r"[['(red:1.5 ) \ (a] break', 1], ]"),
            prompt=r"(red:1.5) \(a] BREAK",
            prompt_syntax="plain",
        )
        assert not draw(
            r"hires Latent \(bicubic\) upscale 8x8 -> 16x16",
            r"hires fix: 4 steps, denoising_strength=0\.50",  # of which it runs half
            hires=HiresPass(120, 120, 0.5, 2, "Latent (bicubic)"),
        )
        assert not draw("target t_enc is 1 steps", hires=HiresPass(128, 64, 0.5, 1, "Lanczos"))
    print("the server understood guidance, a schedule, CLIP skip, plain text and hires fix")


def main(program):
    with tempfile.TemporaryDirectory() as temporary:
        save_for_both(model := Path(temporary, "sd15"))
        check_dialect(program, model)
        port = free_port()
        settings = {
            "model": str(model),
            "model_settings": {"sd15": {"size": 64, "steps": 2}},
            "nodes": [
                {"name": "cpp", "remote": f"127.0.0.1:{port}"},
                {"name": "local", "threads": 1},
            ],
        }
        (file := Path(temporary, "service.yaml")).write_text(yaml.safe_dump(settings))
        with (
            Background(program, "-m", model, "--listen-port", port, "-t", 1) as server,
            Serving(file) as service,
        ):
            check(httpx.Client(base_url=service.url, timeout=600, trust_env=False), server)


if __name__ == "__main__":
    main(*sys.argv[1:])
