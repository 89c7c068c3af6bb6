"""Reading the settings that other programs write, from their texts and their pictures."""

import json
import time
import timeit
import zlib

import numpy as np
import pytest
from PIL import Image, PngImagePlugin

from amco_ray.errors import UserError
from amco_ray.pictures.chunks import HEADER_END, make_chunk
from amco_ray.pictures.embedded_text import EmbeddedText, read_embedded_text, with_parameters
from amco_ray.pictures.like import request_like
from amco_ray.pictures.parameters import MAX_CHARACTERS
from amco_ray.service import samplers
from tests.builders import noise, opened, saved

TEXT = "é 猫 一\nSteps: 9, Sampler: Euler, Seed: 3"
PICTURE = noise(24, 16)
EXIF_IFD, USER_COMMENT, MAKE = 0x8769, 0x9286, 0x010F


def request_from(text):
    return request_like(EmbeddedText(text, {}), "it", samplers)


def test_a_page_of_automatic1111s_gives_every_field():
    request, warnings = request_from(
        "\ufeff\r\n(best:1.2), a harbour, <lora:ink:0.8>\r\nBREAK dawn <lyco:wash:0:1>\r\n"
        "Negative prompt: blurry,\r\n[low]\r\n"
        "Steps: 28, Sampler: DPM++ 2M, Schedule type: SGM Uniform, CFG scale: 6.5, "
        'Seed: 4294967295, Size: 512x768, Model hash: 879db523c3, Model: "dream, \\"8\\"", '
        "VAE: ft-mse.safetensors, Denoising strength: 0.45, Clip skip: 2, RNG: CPU, "
        "Hires upscale: 1.5, Hires steps: 10, Hires upscaler: Latent (nearest-exact), "
        'Lora hashes: "ink: 1a2b, Seed: 9", Emphasis: Original, Version: v1.10.1\r\n'
        "Template: a {harbour|port}\r\n\r\n"
    )
    assert warnings == []
    assert request == {
        "prompt": "(best:1.2), a harbour, \nBREAK dawn",
        "negative_prompt": "blurry,\n[low]",
        "loras": [{"name": "ink", "scale": 0.8}, {"name": "wash", "scale": 1, "text_scale": 0}],
        "steps": 28,
        "sampler": "DPM++ 2M",
        "scheduler": "sgm_uniform",
        "guidance_scale": 6.5,
        "seed": 4294967295,
        "size": "512x768",
        "model": 'dream, "8"',
        "vae": "ft-mse.safetensors",
        "clip_skip": 2,
        "hires": {
            "scale": 1.5,
            "strength": 0.45,
            "steps": 10,
            "upscaler": "Latent (nearest-exact)",
        },
        "prompt_syntax": "a1111",
    }


OURS = "x\nSteps: 8, Sampler: DPM++ 2M, CFG scale: 7, Seed: 1, Size: 64x64, Model: m"
CIVITAI = (
    'Civitai resources: [{"type":"checkpoint","modelName":"A], Seed: 7","modelVersionId":4},'
    '{"type":"lora","modelVersionId":62833}]'
)


@pytest.mark.parametrize(
    ("text", "fields", "warned_of"),
    [
        (f"{OURS}, Prompt syntax: a1111", {"sampler": "DPM++ 2M", "scheduler": None}, []),
        (OURS, {"scheduler": "automatic", "prompt_syntax": "a1111"}, []),
        (f'{OURS}, Exact LoRAs: [["a", 1, ""]]', {"loras": None}, []),
        (f"{OURS}, Version: v1.6, RNG: CPU", {"scheduler": "automatic"}, []),
        (f"{OURS}, Model hash: ab", {"scheduler": "automatic"}, ["GPU"]),
        (f'{OURS}, Exact prompt: "was\\nedited"', {"prompt": "x"}, []),
        (f'{OURS}, Exact LoRAs: "[[1, {{}}]]"', {"loras": None}, []),
        ("Steps: 8, Sampler: DPM++ 2M Karras", {"sampler": "DPM++ 2M", "scheduler": "karras"}, []),
        ("Steps: 8, Sampler: euler_sgm_uniform", {"scheduler": "sgm_uniform", "prompt": ""}, []),
        (
            "a\nNegative prompt: b\nSteps: 8, Schedule type: Beta".replace(" ", "\xa0"),
            {"negative_prompt": "b", "scheduler": "beta"},
            [],
        ),
        ("a\nNegative prompt: b", {"prompt": "a", "negative_prompt": "b", "steps": None}, []),
        ("Negative prompt: b\nSteps: 8", {"prompt": "", "negative_prompt": "b", "steps": 8}, []),
        ("a Negative prompt: b Steps: 8, Seed: 2", {"negative_prompt": "b", "seed": 2}, []),
        (
            "a\nSampler: Euler\nSteps: 8\nSeed: 2",
            {"prompt": "a", "sampler": "Euler", "seed": 2},
            [],
        ),
        ("a\nSteps: 8, Seed: 2,\nModel: m, Clip skip: -2", {"model": "m", "clip_skip": 2}, []),
        ("a\ncfgScale: 5, steps: 8, width: 64, height: 96", {"size": "64x96", "steps": 8}, []),
        ("Size: huge, Model: thin\nSteps: 8, Seed: 2", {"prompt": "Size: huge, Model: thin"}, []),
        ("<lora:a:te=1:unet=0>\nSteps: 8", {"prompt": "<lora:a:te=1:unet=0>", "loras": None}, []),
        (f"a\nSteps: 8, {CIVITAI}, Seed: 2", {"seed": 2}, ["'A], Seed: 7', '62833'"]),
        ("a\nSteps: 8, Model hash: ab", {"model": None}, ["only by a hash"]),
        ("a\nSteps: 8, Sampler: Undefined", {"sampler": None}, ["'Undefined'"]),
        ("a\nSteps: x, CFG scale: nan", {"guidance_scale": None}, ["Steps", "CFG scale"]),
        ('a\nSteps: 8, Model: "\\ud800"', {"model": "?"}, []),
        ("a\nSteps: 8, CFG scale: 1, Distilled CFG Scale: 3.5", {"guidance_scale": 3.5}, []),
        ("a\nSteps: 8, Module 1: t5, Module 2: sdxl_vae", {"vae": "sdxl_vae"}, ["'t5'"]),
        ("a\nSteps: 8, Denoising strength: 0.5", {"hires": None}, ["from another picture"]),
        (
            "a\nSteps: 8, Hires upscale: 2, Hires resize: 1024x0, Hires upscaler: 4x-UltraSharp",
            {"hires": {"size": "1024x0", "upscaler": "Lanczos"}},
            ["'4x-UltraSharp' here; Lanczos"],
        ),
        (  # 512² in the shape of 2:3 is 418 × 627, which rounds up to 448 × 640
            "a\nSteps: 8, Size: 1024x1536, First pass size: 0x0",
            {"size": "448x640", "hires": {"size": "1024x1536", "upscaler": "Latent"}},
            [],
        ),
        (
            "a\nSteps: 8, ADetailer model: face.pt, ADetailer steps: 3, ENSD: 31337, Tiling: 0, "
            'ControlNet 0: "Module: canny, Model: c", Variation seed: 5, Hires sampler: Heun',
            {"model": None, "steps": 8},
            ["ADetailer", "ControlNet", "variation seed", "ENSD", "second pass"],
        ),
    ],
)
def test_each_form_of_text_is_read_and_what_we_lack_is_named(text, fields, warned_of):
    request, warnings = request_from(text)
    assert {name: request.get(name) for name in fields} == fields
    assert len(warnings) == len(warned_of)
    assert all(part in warning for part, warning in zip(warned_of, warnings, strict=True))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no settings"),
        ("(a:1.1), (b:1.2), style: ink, mood: calm, light: low", "holds no settings"),
        (json.dumps({"3": {"class_type": "KSampler"}}), "ComfyUI workflow"),
        (json.dumps({"sui_image_params": {"steps": 3}}), "holds JSON"),
        ("x" * (MAX_CHARACTERS + 1), "above the limit"),
    ],
    ids=range(5),
)
def test_a_text_with_no_settings_says_what_it_holds(text, cause):
    with pytest.raises(UserError, match=cause):
        request_from(text)


@pytest.mark.parametrize("unit", ['a:"\\', "a:[,", 'a:["\\",', "a ", " ", "<lora:a:1", "Seed:1\n"])
def test_reading_takes_a_linear_time(unit):
    """A text 100 times as long takes about 100 times the work. If quadratic, it takes 10,000."""

    def least_work_s(length):
        """Without other threads' work, or the garbage collector's."""
        filler = unit * (length // len(unit))
        text = f"{filler}\nSteps: 8, {filler}"
        assert request_from(text).request["steps"] == 8
        return min(
            timeit.repeat(lambda: request_from(text), timer=time.thread_time, repeat=3, number=1)
        )

    assert least_work_s(50_000) < 1000 * least_work_s(500)


def png_with(*chunks, at=HEADER_END):
    png = saved(PICTURE)
    return png[:at] + b"".join(chunks) + png[at:]


def with_exif(image_format, comment):
    exif = Image.Exif()
    exif[EXIF_IFD] = {USER_COMMENT: comment}
    return saved(PICTURE, image_format, exif=exif)


@pytest.mark.parametrize("text", ["é\nSteps: 9", TEXT])
@pytest.mark.parametrize("compressed", [False, True])
def test_each_kind_of_chunk_that_pillow_writes_is_read(text, compressed):
    info = PngImagePlugin.PngInfo()
    info.add_text("parameters", text, zip=compressed)
    info.add_text("Title", "mine")
    found = read_embedded_text(saved(PICTURE, pnginfo=info), "it")
    assert found == (text, {"Title": "mine"}, True)


def test_text_after_the_pixels_and_in_a_torn_file_is_read():
    text = make_chunk(b"tEXt", b"parameters\0Steps: 9")
    assert read_embedded_text(png_with(text, at=-12), "it").parameters == "Steps: 9"
    assert read_embedded_text(png_with(text)[:100], "it").parameters == "Steps: 9"


@pytest.mark.parametrize("image_format", ["JPEG", "WEBP", "PNG"])
@pytest.mark.parametrize(
    "comment",
    [
        b"UNICODE\0" + TEXT.encode("utf-16-be"),
        b"UNICODE\0" + TEXT.encode("utf-16-le"),
        b"UNICODE\0" + TEXT.encode("utf-16"),
        b"ASCII\0\0\0" + TEXT.encode(),
        TEXT.encode(),
    ],
    ids=range(5),
)
def test_exifs_comment_is_read_in_any_encoding(image_format, comment):
    assert read_embedded_text(with_exif(image_format, comment), "it").parameters == TEXT


def test_comfyuis_pictures_are_told_apart():
    exif = Image.Exif()
    exif[MAKE] = 'workflow:{"nodes": []}'
    for data in (
        png_with(make_chunk(b"tEXt", b'prompt\0{"3": {}}')),
        saved(PICTURE, "WEBP", exif=exif),
    ):
        with pytest.raises(UserError, match="ComfyUI workflow"):
            request_like(read_embedded_text(data, "it"), "it", samplers)


def test_a_png_past_a_limit_is_refused():
    for part, count, cause in [
        (make_chunk(b"zTXt", b"a\0\0" + zlib.compress(bytes(2**20))), 9, "8 MB of text"),
        (make_chunk(b"zTXt", b"parameters\0\0torn"), 1, "damaged text"),
        (make_chunk(b"teSt", b""), 100_001, "too many parts"),
    ]:
        with pytest.raises(UserError, match=cause):
            read_embedded_text(png_with(part * count), "it")


@pytest.mark.parametrize(
    ("image_format", "options"), [("jpeg", {}), ("webp", {}), ("webp", {"lossless": True})]
)
def test_text_goes_where_automatic1111_looks_and_changes_no_pixel(image_format, options):
    plain = saved(PICTURE, image_format, **options)
    data, warnings = with_parameters(plain, image_format, PICTURE.size, TEXT)
    comment = opened(data).getexif().get_ifd(EXIF_IFD)[USER_COMMENT]
    assert (comment, warnings) == (b"UNICODE\0" + TEXT.encode("utf-16-be"), ())
    assert np.array_equal(opened(data), opened(plain))


def test_text_that_a_jpeg_cannot_hold_is_left_out_with_a_warning():
    plain = saved(PICTURE, "JPEG")
    data, (warning,) = with_parameters(plain, "jpeg", PICTURE.size, "x" * 2**15)
    assert data == plain and "too long" in warning
