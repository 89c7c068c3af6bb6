"""The test workflows, cut down to what the small model can draw in a moment."""

import json

from tests.service.comfy import graphs
from tests.service.comfy.graphs import changed, link, node

SIDE = 32
STEPS = 5


def small(graph):
    for entry in graph.values():
        inputs = entry["inputs"]
        if "ckpt_name" in inputs:
            inputs["ckpt_name"] = "small.safetensors"
        if "steps" in inputs:
            inputs["steps"] = STEPS
        if entry["class_type"] == "EmptyLatentImage":
            inputs.update(width=SIDE, height=SIDE)
    return graph


def classic():
    return small(graphs.classic())


def custom_sampler():
    """With a VAE from a loader of its own, and a LoRA that was saved on Windows."""
    sampler = node(
        "SamplerCustom",
        add_noise=True,
        noise_seed=graphs.SEED,
        cfg=4.0,
        model=link("lora"),
        positive=link("positive"),
        negative=link("negative"),
        sampler=link("method"),
        sigmas=link("schedule"),
        latent_image=link("latent"),
    )
    levels = {"sigma_max": 14.6, "sigma_min": 0.03, "rho": 7.0}
    lora = {"lora_name": "styles\\ink.safetensors", "strength_model": 0.7}
    return changed(classic(), "decode", vae=link("vae")) | {
        "vae": node("VAELoader", vae_name="other.vae.pt"),
        "lora": node("LoraLoaderModelOnly", model=link("checkpoint"), **lora),
        "method": node("KSamplerSelect", sampler_name="dpmpp_2m"),
        "schedule": node("KarrasScheduler", steps=STEPS, **levels),
        "sampler": sampler,
    }


def two_passes():
    graph = changed(small(graphs.hires()), "enlarge", width=2 * SIDE, height=2 * SIDE)
    return changed(graph, "sampler2", steps=2)


def doubler():
    """It has no model and no sampler."""
    enlarge = node("ImageScaleBy", upscale_method="nearest-exact", scale_by=2.0, image=link("in"))
    return {"in": graphs.load_picture(), "enlarge": enlarge, "save": graphs.save("enlarge")}


def save(folder, name, graph, encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / f"{name}.json").write_text(json.dumps(graph, ensure_ascii=False), encoding)
