"""What the model sees of a picture."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw

from amco_ray.pictures.regions import find_regions
from tests.builders import box_mask, difference, noise, opened, saved
from tests.service.harness import Local, Scripted, result


class DiscDrawer(Scripted):
    """Draws a disc, whatever the frame, and keeps the sources."""

    def draw(self, request, on_step):
        self.sources = [*getattr(self, "sources", ()), *request.sources]
        disc = Image.new("RGB", (request.width, request.height))
        ImageDraw.Draw(disc).circle(
            (request.width / 2, request.height / 2), min(disc.size) / 3, "red"
        )
        return [drawing._replace(image=disc) for drawing in super().draw(request, on_step)]


@pytest.fixture(scope="module")
def discs():
    with Local(DiscDrawer(per_image_s=0.001)) as running:
        yield running


def roundness(picture):
    left, top, right, bottom = picture.getchannel(0).point(lambda v: 255 * (v > 128)).getbbox()
    return (right - left) / (bottom - top)


@pytest.mark.parametrize("size", [(192, 64), (96, 64), (64, 200), (70, 51), (1000, 150)])
@pytest.mark.parametrize("asked", ["auto", "64x64", "150x50"])
def test_nothing_is_ever_stretched(discs, size, asked):
    picture = Image.new("RGB", size)
    mask = box_mask(size, (size[0] // 8, size[1] // 8, size[0] * 7 // 8, size[1] * 7 // 8))
    replies = [discs.generate(size="{}x{}".format(*size)), discs.edit(saved(picture), size=asked)]
    if asked != "150x50" or size[0] >= 3 * size[1]:  # or the disc would not fit
        replies.append(discs.edit(saved(picture), saved(mask), size=asked))
    assert [roundness(result(reply)[0]) for reply in replies] == pytest.approx(
        [1] * len(replies), 0.1
    )


@pytest.mark.parametrize("fields", [{}, {"size": "64x64"}, {"size": "48x96"}])
def test_the_model_sees_a_circle_as_a_circle(discs, fields):
    picture = Image.new("RGB", (900, 300))
    ImageDraw.Draw(picture).circle((450, 150), 70, "red")
    for mask in (None, saved(box_mask(picture.size, (100, 50, 800, 250)))):
        discs.edit(saved(picture), mask, **fields)
        assert roundness(opened(discs.backends[0].sources[-1].image)) == pytest.approx(1, 0.1)


def test_distant_spots_are_each_drawn_as_if_alone(local):
    picture, boxes = saved(noise(1024, 1024)), [(0, 0, 32, 32), (992, 992, 1024, 1024)]
    both = box_mask((1024, 1024), boxes[0])
    both.paste(255, boxes[1])
    reply = local.edit(picture, saved(both), seed=3)
    for box in boxes:
        alone, _ = result(local.edit(picture, saved(box_mask((1024, 1024), box)), seed=3))
        assert difference(result(reply)[0].crop(box), alone.crop(box)) == 0
    assert reply.json()["amco"]["plan"] == [{"node": "w0", "images": 2}]


def test_near_spots_share_a_crop():
    mask = np.zeros((2000, 2000), bool)
    mask[500:540, 500:540] = mask[600:640, 700:740] = True
    assert find_regions(mask, 512, 64).windows == [(364, 314, 876, 826)]


def test_a_long_scratch_is_drawn_in_pieces_at_full_size():
    mask = Image.new("L", (4032, 3024))
    ImageDraw.Draw(mask).line((100, 200, 3900, 2500), 255, 6)
    regions = find_regions(np.asarray(mask) > 0, 512, 64)
    assert 8 < len(regions.windows) < 20
    assert max(right - left for left, _, right, _ in regions.windows) <= 1.25 * 512


def test_a_hairline_still_reaches_the_model(discs):
    discs.edit(saved(noise(2000, 2000)), saved(box_mask((2000, 2000), (0, 700, 2000, 701))))
    left, top, right, bottom = opened(discs.backends[0].sources[-2].mask).getbbox()
    assert (left, right, bottom - top) == (0, 64, 8)


def test_too_many_crops_cost_detail_and_say_so():
    specks = Image.fromarray(np.random.default_rng(0).random((600, 800)) < 0.001)
    with Local(Scripted(per_image_s=0.001), limits={"crops": 5}) as local:
        reply = local.edit(saved(noise(800, 600)), saved(specks))
    assert "limit of 5 crops" in result(reply)[1]
    assert 1 < reply.json()["amco"]["images"][0]["crops"] <= 5


@settings(max_examples=80)
@given(st.integers(1, 900), st.integers(1, 900), st.integers(1, 40), st.integers(0, 999))
def test_each_masked_pixel_is_repainted_by_exactly_one_crop(width, height, max_crops, seed):
    rng, image = np.random.default_rng(seed), Image.new("1", (width, height))
    for _ in range(rng.integers(1, 12)):
        start = rng.random(2) * image.size
        end = start + rng.normal(0, rng.choice([3, 300]), 2)
        ImageDraw.Draw(image).line([*start, *end], 1, int(rng.choice([1, 5, 60])))
    image.putpixel((0, 0), 1)
    mask, painted = np.asarray(image), np.zeros((height, width), int)
    regions = find_regions(mask, 64, max_crops)
    for crop, (left, top, right, bottom) in enumerate(regions.windows):
        painted[top:bottom, left:right] += regions.repainted_by(crop)
    assert len(regions.windows) <= max_crops
    assert (painted[mask] == 1).all()
