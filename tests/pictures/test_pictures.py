import numpy as np
import pytest
from PIL import Image, ImageOps

from amco_ray.pictures import canvas
from amco_ray.pictures.decoding import open_mask
from tests.builders import box_mask, noise, opened, saved
from tests.service.harness import Local, Scripted

SIZE, BOX = (101, 67), (20, 10, 60, 50)


def rotated_jpeg():
    exif = Image.Exif()
    exif[0x0112] = 6
    return saved(noise(*SIZE[::-1]), "JPEG", exif=exif)


def translucent():
    image = noise(*SIZE)
    image.putalpha(noise(*SIZE, seed=1).convert("L"))
    return saved(image)


SAMPLES = {
    "rotated": rotated_jpeg(),
    "cmyk": saved(noise(*SIZE).convert("CMYK"), "JPEG"),
    "grey": saved(noise(*SIZE).convert("L")),
    "one bit": saved(noise(*SIZE).convert("1")),
    "palette": saved(noise(*SIZE).quantize(16)),
    "palette with a clear colour": saved(noise(*SIZE).quantize(16), "GIF", transparency=3),
    "16-bit": saved(
        Image.fromarray(np.random.default_rng(0).integers(0, 2**16, SIZE[::-1], "uint16"))
    ),
    "webp": saved(noise(*SIZE), "WEBP"),
    "translucent": translucent(),
    "far above the model's size": saved(noise(1501, 1003)),
}


@pytest.fixture(scope="module")
def local():
    with Local(Scripted()) as running:
        yield running


@pytest.mark.parametrize("name", SAMPLES)
def test_only_the_masked_pixels_change(local, name):
    original = ImageOps.exif_transpose(opened(SAMPLES[name]))
    mask = box_mask(original.size, BOX)
    files = {"image": ("été 写真.JPG", SAMPLES[name]), "mask": saved(mask)}
    result = opened(
        local.http.post("/v1/images/repairs", files=files).json()["data"][0]["b64_json"]
    )
    mode = "I" if name == "16-bit" else "RGBA"
    changed = np.atleast_3d(
        np.asarray(result.convert(mode)) != np.asarray(original.convert(mode))
    ).any(2)
    assert not changed[np.asarray(mask) == 0].any()
    assert changed[np.asarray(mask) > 0].mean() > 0.9


@pytest.mark.parametrize("name", SAMPLES)
def test_image_to_image_keeps_the_size_in_any_format(local, name):
    data = {"prompt": "x", "output_format": "jpeg"}
    reply = local.http.post("/v1/images/edits", data=data, files={"image": SAMPLES[name]}).json()
    assert (
        opened(reply["data"][0]["b64_json"]).size
        == ImageOps.exif_transpose(opened(SAMPLES[name])).size
    )


def test_both_kinds_of_mask_mean_the_same():
    white_on_black, by_alpha = box_mask(), Image.new("RGB", (64, 64), "white")
    by_alpha.putalpha(ImageOps.invert(white_on_black))
    sixteen_bit = Image.fromarray(np.where(np.asarray(white_on_black), 60000, 900).astype("uint16"))
    for mask in (white_on_black, white_on_black.convert("RGBA"), by_alpha, sixteen_bit):
        assert open_mask(saved(mask), "m", 10**6).tobytes() == white_on_black.tobytes()


def test_a_hairline_in_a_large_picture_still_reaches_the_model():
    mask = box_mask((2000, 2000), (0, 700, 2000, 701))
    source = canvas.masked_source(noise(2000, 2000), mask, 64)
    assert opened(source.mask).getbbox() == (0, 16, 64, 24)
