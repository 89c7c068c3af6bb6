"""Edits of pictures in every format and depth, through a station."""

import base64
import io

import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageFilter, ImageOps

from tests.builders import box_mask, deep_pixels, deep_png, difference, noise, opened, saved
from tests.service.harness import result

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
    "heic": saved(noise(*SIZE), "HEIF"),
    "avif": saved(noise(*SIZE), "AVIF"),
    "translucent": translucent(),
    "far above the model's size": saved(noise(1501, 1003)),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_only_the_masked_pixels_change(local, name):
    original = ImageOps.exif_transpose(opened(SAMPLES[name]))
    mask = box_mask(original.size, BOX)
    files = {"image": ("été 写真.JPG", SAMPLES[name]), "mask": saved(mask)}
    reply = local.http.post("/v1/images/repairs", files=files)
    repaired = opened(reply.json()["data"][0]["b64_json"])
    mode = "I" if name == "16-bit" else "RGBA"
    differs = np.asarray(repaired.convert(mode)) != np.asarray(original.convert(mode))
    is_changed = np.atleast_3d(differs).any(2)
    assert not is_changed[np.asarray(mask) == 0].any()
    assert is_changed[np.asarray(mask) > 0].mean() > 0.9


@pytest.mark.parametrize("name", SAMPLES)
def test_image_to_image_keeps_the_size_in_any_format(local, name):
    data = {"prompt": "x", "output_format": "jpeg"}
    reply = local.http.post("/v1/images/edits", data=data, files={"image": SAMPLES[name]}).json()
    assert (
        opened(reply["data"][0]["b64_json"]).size
        == ImageOps.exif_transpose(opened(SAMPLES[name])).size
    )


def test_both_kinds_of_mask_mean_the_same(local):
    white_on_black, by_alpha = box_mask(), Image.new("RGB", (64, 64), "white")
    by_alpha.putalpha(ImageOps.invert(white_on_black))
    sixteen_bit = Image.fromarray(np.where(np.asarray(white_on_black), 60000, 900).astype("uint16"))
    for mask in (white_on_black, white_on_black.convert("RGBA"), by_alpha, sixteen_bit):
        picture, warnings = result(local.edit(saved(noise()), saved(mask)))
        assert (changed(picture, noise()) == np.asarray(white_on_black, bool)).all()
        assert not warnings


def changed(first, second):
    return (np.asarray(first) != np.asarray(second)).any(2)


def erased(blur=0):
    image = noise()
    image.putalpha(ImageOps.invert(box_mask().filter(ImageFilter.GaussianBlur(blur))))
    return image


def test_a_hole_is_the_mask(local):
    picture, _ = result(local.edit(saved(erased())))
    assert (changed(picture, erased()) == np.asarray(box_mask(), bool)).all()
    assert picture.getextrema()[3] == (255, 255)


def test_a_soft_hole_is_filled_from_behind(local):
    picture, _ = result(local.edit(saved(erased(3)), soft_mask=True))
    assert picture.getextrema()[3] == (255, 255)
    assert not changed(picture, erased(3))[np.asarray(erased(3))[..., 3] == 255].any()


def test_with_strength_a_hole_is_kept_and_all_is_redrawn(local):
    picture, _ = result(local.edit(saved(erased()), strength=0.5))
    assert picture.getchannel("A").tobytes() == erased().getchannel("A").tobytes()
    assert changed(picture, erased())[:16].mean() > 0.9


def test_a_soft_mask_is_cut_with_a_warning_or_else_blended(local):
    mask, black = box_mask().filter(ImageFilter.GaussianBlur(5)), saved(Image.new("RGB", (64, 64)))
    whole, _ = result(local.edit(black, saved(Image.new("L", (64, 64), 255)), seed=1))
    hard, warnings = result(local.edit(black, saved(mask), seed=1))
    assert "soft_mask" in warnings
    assert difference(hard, np.asarray(whole) * (np.atleast_3d(mask) >= 128)) == 0
    soft, warnings = result(local.edit(black, saved(mask), seed=1, soft_mask=True))
    assert not warnings
    assert difference(soft, (np.asarray(whole) * (np.atleast_3d(mask) / 255)).round()) <= 1
    assert not np.asarray(soft)[np.asarray(mask) == 0].any()


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_all_sixteen_bits_outside_the_mask_come_back(local, channels):
    pixels = np.random.default_rng(0).integers(0, 2**16, (64, 64, channels), "uint16")
    reply = local.edit(deep_png(pixels), saved(box_mask())).json()
    found = deep_pixels(base64.b64decode(reply["data"][0]["b64_json"]))
    inside = np.asarray(box_mask(), bool)
    assert (found[~inside] == pixels[~inside]).all()
    assert (found[inside] % 257 == 0).all()


def test_a_ten_bit_heic_keeps_its_depth(local):
    pixels = np.random.default_rng(0).integers(0, 2**10, (64, 64, 3), "uint16") << 6
    file = io.BytesIO()
    pillow_heif.from_bytes("RGB;16", (64, 64), pixels.tobytes()).save(file)
    stored = np.asarray(pillow_heif.open_heif(file, convert_hdr_to_8bit=False))
    reply = local.edit(file.getvalue(), saved(box_mask())).json()
    assert (deep_pixels(base64.b64decode(reply["data"][0]["b64_json"]))[:16] == stored[:16]).all()


@pytest.mark.parametrize("image_format", ["JPEG", "PNG", "WEBP", "TIFF", "HEIF", "AVIF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_comes_back_upright(local, image_format, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    data = saved(noise(40, 24), image_format, exif=exif.tobytes())
    upright = ImageOps.exif_transpose(opened(data))
    picture, _ = result(local.edit(data, saved(box_mask(upright.size, (0, 0, 1, 1)))))
    assert changed(picture, upright).sum() == 1
    assert picture.getexif().get(0x0112, 1) == 1


@pytest.mark.parametrize(
    ("image", "fields", "warning"),
    [
        (saved(noise(), "GIF", append_images=[noise(seed=1)]), {}, "has 2 frames"),
        (SAMPLES["cmyk"], {}, "from CMYK to sRGB"),
        (SAMPLES["16-bit"], {}, "the result has 8"),
        (translucent(), {"strength": 1, "output_format": "jpeg"}, "lost its transparency"),
        (saved(noise(128, 64)), {"size": "64x64"}, "cropped from 128x64 to 64x64"),
        (saved(noise(640, 640)), {}, "Drawn at 64x64 and resized to 640x640"),
    ],
    ids=range(6),
)
def test_what_is_lost_or_changed_is_said(local, image, fields, warning):
    assert warning in result(local.edit(image, **fields))[1]


def test_a_tiff_whose_second_page_is_damaged_is_refused(local):
    data = bytearray(saved(noise(), "TIFF"))
    # The first page's directory has twelve bytes for each tag, and then the next page's offset.
    directory = int.from_bytes(data[4:8], "little")
    link = directory + 2 + 12 * int.from_bytes(data[directory : directory + 2], "little")
    data[link : link + 4] = len(data).to_bytes(4, "little")
    page_with_no_tags = bytes(6)
    reply = local.edit(bytes(data) + page_with_no_tags)
    assert reply.status_code == 400
    assert "is truncated or damaged" in reply.json()["error"]["message"]
