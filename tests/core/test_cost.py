"""How a worker's times and a link's are predicted, and learned."""

import pytest

from amco_ray.core.cost import CostModel, LinkCost, Shape

SHAPE = Shape(512 * 512, 20)
COST = CostModel(setup_s=1.0, per_image_s=2.0, shape=SHAPE, max_batch=8)


def test_times_scale_with_steps_and_an_images_with_pixels_too():
    assert COST.price(Shape(4 * SHAPE.pixels, 10)) == (0.5, 4.0, 8)


def test_a_slowdown_is_learned_within_a_few_batches():
    cost = COST
    for _ in range(8):
        cost = cost.after_batch(SHAPE, 4, 3 * 9.0)
    assert cost.batch_s(SHAPE, 4) == pytest.approx(27, rel=0.05)


def test_setup_and_image_time_are_told_apart_by_mixed_batches():
    cost = COST
    for images in [1, 8] * 150:
        cost = cost.after_batch(SHAPE, images, 3.0 + images * 1.0)
    assert cost.price(SHAPE)[:2] == pytest.approx((3.0, 1.0), rel=0.1)


def test_a_size_that_scales_badly_does_not_spoil_the_others():
    large = Shape(4 * SHAPE.pixels, 20)
    cost = COST.after_batch(large, 1, 18.0)
    assert cost.batch_s(large, 1) == pytest.approx(18)
    assert cost.batch_s(SHAPE, 1) == pytest.approx(3)


def test_a_memory_limit_counts_in_pixels():
    cost = COST.out_of_memory(SHAPE, 8)
    batches = [cost.price(Shape(int(SHAPE.pixels * k), 20)).max_batch for k in (0.25, 1, 2, 16)]
    assert batches == [8, 4, 2, 1]


def test_a_link_learns_its_latency_and_its_rate():
    link = LinkCost()
    for size_mbit in [0.1, 50] * 100:
        link = link.after_transfer(size_mbit, 0.02 + size_mbit / 100)
    assert link == pytest.approx((0.02, 0.01), rel=0.05)
