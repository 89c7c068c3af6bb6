"""Workflows of our own making, as "Export (API)" writes them, in the shapes that people use.

Each function returns a new dict. Ids are words, so that a test can say "sampler.seed".
"""

PROMPT = "a lighthouse at dusk"
NEGATIVE = "blurry"
SEED = 42


def node(class_type, title=None, /, **inputs):
    return {"class_type": class_type, "inputs": inputs, "_meta": {"title": title or class_type}}


def link(node_id, output=0):
    return [node_id, output]


def changed(graph, node_id, /, **inputs):
    """The same graph, with these inputs of one node set."""
    graph[node_id]["inputs"].update(inputs)
    return graph


def without(graph, *node_ids):
    return {node_id: entry for node_id, entry in graph.items() if node_id not in node_ids}


def renamed(graph, new_ids):
    """A copy in which the ids that `new_ids` has are replaced, in links too."""

    def value(old):
        return [new_ids.get(old[0], old[0]), old[1]] if isinstance(old, list) else old

    return {
        new_ids.get(node_id, node_id): entry
        | {"inputs": {name: value(old) for name, old in entry["inputs"].items()}}
        for node_id, entry in graph.items()
    }


def encode(text, clip=("checkpoint", 1)):
    return node("CLIPTextEncode", text=text, clip=list(clip))


def text(value, title=None):
    return node("PrimitiveStringMultiline", title, value=value)


def load_picture(name="photo.png"):
    return node("LoadImage", image=name)


def save(node_id):
    return node("SaveImage", filename_prefix="test", images=link(node_id))


def switch(position, when_true, when_false):
    return node("ComfySwitchNode", switch=position, on_true=when_true, on_false=when_false)


def k_sampler(**changes):
    inputs = {
        "seed": SEED,
        "steps": 20,
        "cfg": 7.0,
        "sampler_name": "euler",
        "scheduler": "normal",
        "denoise": 1.0,
        "model": link("checkpoint"),
        "positive": link("positive"),
        "negative": link("negative"),
        "latent_image": link("latent"),
    }
    return node("KSampler", **inputs | changes)


def _empty_latent(class_type, width, height):
    return node(class_type, width=width, height=height, batch_size=1)


def _ending(vae):
    return {"decode": node("VAEDecode", samples=link("sampler"), vae=vae), "save": save("decode")}


def _separate_loaders(family):
    return {
        "unet": node("UNETLoader", unet_name=f"{family}.safetensors", weight_dtype="default"),
        "clip": node("CLIPLoader", clip_name=f"{family}_text.safetensors", type=family),
        "vae": node("VAELoader", vae_name=f"{family}_vae.safetensors"),
    }


# One checkpoint.


def classic():
    return {
        "checkpoint": node("CheckpointLoaderSimple", ckpt_name="sd15.safetensors"),
        "positive": encode(PROMPT),
        "negative": encode(NEGATIVE),
        "latent": _empty_latent("EmptyLatentImage", 512, 768),
        "sampler": k_sampler(),
        **_ending(link("checkpoint", 2)),
    }


def with_lora_and_clip_skip():
    return changed(classic(), "sampler", model=link("lora")) | {
        "lora": node(
            "LoraLoader",
            lora_name="ink.safetensors",
            strength_model=0.8,
            strength_clip=0.8,
            model=link("checkpoint"),
            clip=link("checkpoint", 1),
        ),
        "skip": node("CLIPSetLastLayer", stop_at_clip_layer=-2, clip=link("lora", 1)),
        "positive": encode(PROMPT, link("skip")),
        "negative": encode(NEGATIVE, link("skip")),
    }


def sdxl_with_refiner():
    def encode_sdxl(words):
        size = {"width": 1024, "height": 1024, "target_width": 1024, "target_height": 1024}
        texts = {"text_g": words, "text_l": words}
        clip = link("checkpoint", 1)
        return node("CLIPTextEncodeSDXL", **size, crop_w=0, crop_h=0, **texts, clip=clip)

    def stage(**inputs):
        shared = {"steps": 25, "cfg": 7.0, "sampler_name": "euler", "scheduler": "normal"}
        return node("KSamplerAdvanced", noise_seed=SEED, **shared, **inputs)

    graph = classic() | {
        "checkpoint": node("CheckpointLoaderSimple", ckpt_name="sdxl_base.safetensors"),
        "checkpoint2": node("CheckpointLoaderSimple", ckpt_name="sdxl_refiner.safetensors"),
        "positive": encode_sdxl(PROMPT),
        "negative": encode_sdxl(NEGATIVE),
        "positive2": encode(PROMPT, link("checkpoint2", 1)),
        "negative2": encode(NEGATIVE, link("checkpoint2", 1)),
        "latent": _empty_latent("EmptyLatentImage", 1024, 1024),
        "sampler": stage(
            add_noise="enable",
            start_at_step=0,
            end_at_step=20,
            return_with_leftover_noise="enable",
            model=link("checkpoint"),
            positive=link("positive"),
            negative=link("negative"),
            latent_image=link("latent"),
        ),
        "sampler2": stage(
            add_noise="disable",
            start_at_step=20,
            end_at_step=10000,
            return_with_leftover_noise="disable",
            model=link("checkpoint2"),
            positive=link("positive2"),
            negative=link("negative2"),
            latent_image=link("sampler"),
        ),
    }
    return changed(graph, "decode", samples=link("sampler2"), vae=link("checkpoint2", 2))


def hires():
    """Its second pass has a seed and steps of its own. It saves the first pass too."""
    return changed(classic(), "decode", samples=link("sampler2")) | {
        "enlarge": node(
            "LatentUpscale",
            upscale_method="nearest-exact",
            width=768,
            height=1152,
            crop="disabled",
            samples=link("sampler"),
        ),
        "sampler2": k_sampler(seed=7, steps=12, denoise=0.5, latent_image=link("enlarge")),
        "decode_draft": node("VAEDecode", samples=link("sampler"), vae=link("checkpoint", 2)),
        "save_draft": save("decode_draft"),
    }


def img2img():
    return changed(classic(), "sampler", denoise=0.6) | {
        "picture": load_picture(),
        "latent": node("VAEEncode", pixels=link("picture"), vae=link("checkpoint", 2)),
    }


def inpainting():
    return classic() | {
        "picture": load_picture("clipspace/masked.png [input]"),
        "latent": node(
            "VAEEncodeForInpaint",
            grow_mask_by=6,
            pixels=link("picture"),
            mask=link("picture", 1),
            vae=link("checkpoint", 2),
        ),
    }


def controlnet():
    return changed(classic(), "sampler", positive=link("control"), negative=link("control", 1)) | {
        "picture": load_picture(),
        "edges": node("Canny", low_threshold=0.2, high_threshold=0.6, image=link("picture")),
        "show_edges": node("PreviewImage", images=link("edges")),
        "control_model": node("ControlNetLoader", control_net_name="edges.safetensors"),
        "control": node(
            "ControlNetApplyAdvanced",
            strength=0.9,
            start_percent=0.0,
            end_percent=1.0,
            positive=link("positive"),
            negative=link("negative"),
            control_net=link("control_model"),
            image=link("edges"),
        ),
    }


def face_detailer():
    """Its detailer has a prompt and a seed of its own."""
    detailer = k_sampler(seed=7, denoise=0.4, positive=link("face"), image=link("decode"))
    del detailer["inputs"]["latent_image"]
    return classic() | {
        "face": encode("a sharp face"),
        "detailer": node("FaceDetailer", **detailer["inputs"], wildcard=""),
        "save": save("detailer"),
    }


def all_in_one_loader():
    """One custom node loads the checkpoint, encodes both prompts and makes the latent."""
    return {
        "checkpoint": node(
            "Efficient Loader",
            ckpt_name="sd15.safetensors",
            positive=PROMPT,
            negative=NEGATIVE,
            empty_latent_width=512,
            empty_latent_height=768,
            batch_size=1,
        ),
        "sampler": k_sampler(
            positive=link("checkpoint", 1),
            negative=link("checkpoint", 2),
            latent_image=link("checkpoint", 3),
        ),
        **_ending(link("checkpoint", 4)),
    }


# Separate loaders.


def flux1():
    return _separate_loaders("flux") | {
        "clip": node(
            "DualCLIPLoader", clip_name1="l.safetensors", clip_name2="t5.safetensors", type="flux"
        ),
        "shift": node(
            "ModelSamplingFlux",
            max_shift=1.15,
            base_shift=0.5,
            width=1024,
            height=768,
            model=link("unet"),
        ),
        "positive": encode(PROMPT, link("clip")),
        "guidance": node("FluxGuidance", guidance=3.5, conditioning=link("positive")),
        "guider": node("BasicGuider", model=link("shift"), conditioning=link("guidance")),
        "noise": node("RandomNoise", noise_seed=SEED),
        "method": node("KSamplerSelect", sampler_name="euler"),
        "schedule": node(
            "BasicScheduler", scheduler="simple", steps=20, denoise=1.0, model=link("shift")
        ),
        "latent": _empty_latent("EmptySD3LatentImage", 1024, 768),
        "sampler": node(
            "SamplerCustomAdvanced",
            noise=link("noise"),
            guider=link("guider"),
            sampler=link("method"),
            sigmas=link("schedule"),
            latent_image=link("latent"),
        ),
        **_ending(link("vae")),
    }


def flux2():
    """Its scheduler is told the size, and has no choice of schedule and no denoise."""
    graph = without(flux1(), "shift") | _separate_loaders("flux2")
    return changed(graph, "guider", model=link("unet")) | {
        "width": node("PrimitiveInt", "Width", value=1024),
        "height": node("PrimitiveInt", "Height", value=768),
        "schedule": node("Flux2Scheduler", steps=20, width=link("width"), height=link("height")),
        "latent": _empty_latent("EmptyFlux2LatentImage", link("width"), link("height")),
    }


def flux2_edit():
    """The picture is a reference. The latent starts empty, in the picture's size."""
    size = {"width": link("size"), "height": link("size", 1)}
    return changed(without(flux2(), "width", "height"), "guider", conditioning=link("refer")) | {
        "picture": load_picture(),
        "size": node("GetImageSize", image=link("picture")),
        "encoded": node("VAEEncode", pixels=link("picture"), vae=link("vae")),
        "refer": node("ReferenceLatent", conditioning=link("guidance"), latent=link("encoded")),
        "schedule": node("Flux2Scheduler", steps=20, **size),
        "latent": _empty_latent("EmptyFlux2LatentImage", **size),
    }


def qwen_image():
    return _separate_loaders("qwen_image") | {
        "shift": node("ModelSamplingAuraFlow", shift=3.0, model=link("unet")),
        "positive": encode(PROMPT, link("clip")),
        "negative": encode("", link("clip")),
        "latent": _empty_latent("EmptySD3LatentImage", 1328, 1328),
        "sampler": k_sampler(cfg=4.0, scheduler="simple", model=link("shift")),
        **_ending(link("vae")),
    }


def qwen_image_edit():
    def encode_edit(words):
        inputs = {"clip": link("clip"), "vae": link("vae"), "image1": link("scaled")}
        return node("TextEncodeQwenImageEditPlus", prompt=words, **inputs)

    return qwen_image() | {
        "picture": load_picture(),
        "scaled": node(
            "ImageScaleToTotalPixels", upscale_method="area", megapixels=1.0, image=link("picture")
        ),
        "positive": encode_edit(PROMPT),
        "negative": encode_edit(""),
        "latent": node("VAEEncode", pixels=link("scaled"), vae=link("vae")),
    }


def z_image():
    """It has no negative prompt: that input gets the prompt's conditioning, set to zero."""
    graph = qwen_image() | _separate_loaders("z_image")
    return changed(graph, "sampler", steps=8, cfg=1.0, sampler_name="res_multistep") | {
        "negative": node("ConditioningZeroOut", conditioning=link("positive")),
        "latent": _empty_latent("EmptySD3LatentImage", 1024, 1024),
    }


def gguf():
    return qwen_image() | {
        "unet": node("UnetLoaderGGUF", unet_name="qwen_image-Q4_K_M.gguf"),
        "clip": node("CLIPLoaderGGUF", clip_name="qwen_text-Q8_0.gguf", type="qwen_image"),
    }


def nunchaku():
    loader = node("NunchakuFluxDiTLoader", model_path="int4-flux.safetensors", device_id=0)
    return flux1() | {"unet": loader}


def with_switches(fast=False):
    """Its values are in nodes of their own, and one switch turns a LoRA for few steps on."""
    graph = changed(qwen_image(), "sampler", seed=link("seed"), steps=link("which_steps"))
    graph = changed(graph, "shift", model=link("which_model"))
    return changed(graph, "positive", text=link("words")) | {
        "words": text(PROMPT),
        "seed": node("Seed (rgthree)", seed=SEED),
        "fast": node("PrimitiveBoolean", value=fast),
        "few": node("PrimitiveInt", value=4),
        "many": node("PrimitiveInt", value=30),
        "lora": node(
            "LoraLoaderModelOnly",
            lora_name="fast.safetensors",
            strength_model=1.0,
            model=link("unet"),
        ),
        "which_steps": switch(link("fast"), link("few"), link("many")),
        "which_model": switch(link("fast"), link("lora"), link("unet")),
    }


def with_prompt_writer():
    """A language model rewrites the prompt, as a system prompt tells it to."""
    return changed(z_image(), "positive", text=link("show")) | {
        "words": text(PROMPT),
        "rules": text("Describe the scene at length."),
        "writer": node(
            "TextGenerate",
            prompt=link("words"),
            system_prompt=link("rules"),
            seed=5,
            clip=link("clip"),
        ),
        "show": node("PreviewAny", source=link("writer")),
    }


def in_a_subgraph():
    """The export puts a subgraph's own id before those of its nodes."""
    inside = ["unet", "clip", "vae", "shift", "positive", "negative", "latent", "sampler", "decode"]
    new_ids = {node_id: f"57:{number}" for number, node_id in enumerate(inside, 1)}
    return renamed(z_image(), new_ids | {"save": "9"})


# No sampler.


def upscaler():
    return {
        "picture": load_picture(),
        "model": node("UpscaleModelLoader", model_name="4x.pth"),
        "enlarge": node(
            "ImageUpscaleWithModel", upscale_model=link("model"), image=link("picture")
        ),
        "save": save("enlarge"),
    }


def plain_colour():
    """It needs no model, so any server runs it."""
    return {
        "colour": node("EmptyImage", width=64, height=48, batch_size=1, color=0x336699),
        "save": save("colour"),
    }


def hosted_model():
    settings = {"prompt": PROMPT, "negative_prompt": "", "width": 1024, "height": 768, "seed": SEED}
    inputs = {f"model.{name}": value for name, value in settings.items()}
    return {"hosted": node("HostedImageNode", model="large", **inputs), "save": save("hosted")}


# Video.


def video(frames=81):
    """Its steps and its sides come from nodes that only hold a number."""
    size = {"width": link("side"), "height": 480, "length": frames, "batch_size": 1}
    clip = link("clip")
    return _separate_loaders("wan") | {
        "side": node("PrimitiveInt", value=832),
        "steps": node("PrimitiveInt", value=4),
        "positive": encode(PROMPT, clip),
        "negative": encode(NEGATIVE, clip),
        "latent": node("EmptyHunyuanLatentVideo", **size),
        "sampler": k_sampler(model=link("unet"), steps=link("steps")),
        "decode": node("VAEDecode", samples=link("sampler"), vae=link("vae")),
        "save": node("SaveVideo", filename_prefix="video/ComfyUI", video=link("decode")),
    }
