"""The quicker ways to run layers on a CPU, judged by torch's own in float64."""

import copy

import pytest
import torch
from torch.nn import functional

from amco_ray.service.worker.backends.diffusion.cpu_kernels import CpuKernels

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")


@torch.no_grad()
def run_with_kernels(function, *inputs, **options):
    """Its result, and the names of the operators that ran."""
    with torch.autograd.profiler.profile() as profile, CpuKernels(avoids_mkl=True):
        result = function(*inputs, **options)
    return result, {event.name for event in profile.function_events}


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize(
    ("options", "as_product"),
    [
        ({"kernel_size": (3, 2), "padding": (1, 0)}, True),
        ({"kernel_size": 3, "stride": (2, 1), "padding": 1, "bias": False}, True),
        ({"kernel_size": 1}, True),
        ({"kernel_size": 3, "dilation": 2}, False),
        ({"kernel_size": 3, "groups": 2}, False),
        ({"kernel_size": 3, "padding": "same"}, False),
    ],
)
def test_a_convolution_gives_torchs_result(layout, options, as_product):
    layer = torch.nn.Conv2d(6, 40, **options).to(memory_format=layout)
    images = torch.randn(2, 6, 5, 7)
    result, operators = run_with_kernels(layer, images)
    torch.testing.assert_close(result, copy.deepcopy(layer).double()(images.double()).float())
    assert ("aten::conv2d" not in operators) == as_product


def test_a_linear_layer_takes_rows_that_are_not_contiguous():
    layer = torch.nn.Linear(6, 4)
    rows = torch.randn(2, 6, 5).transpose(1, 2)
    result, operators = run_with_kernels(layer, rows)
    torch.testing.assert_close(result, copy.deepcopy(layer).double()(rows.double()).float())
    assert "amco_ray::linear" in operators


@pytest.mark.parametrize(
    ("options", "in_chunks"),
    [
        ({"attn_mask": None, "dropout_p": 0.0, "is_causal": False}, True),
        ({"is_causal": True}, False),
        ({"scale": 0.1}, False),
        ({"attn_mask": torch.arange(1100)[None] < 9}, False),
    ],
)
def test_attention_gives_torchs_result(options, in_chunks):
    attend = functional.scaled_dot_product_attention
    # These tokens make one whole chunk and a short one.
    inputs = [torch.randn(2, tokens, 2, 8).transpose(1, 2) for tokens in (1000, 1100, 1100)]
    result, operators = run_with_kernels(attend, *inputs, **options)
    expected = attend(*(tensor.double() for tensor in inputs), **options)
    torch.testing.assert_close(result, expected.float())
    assert ("amco_ray::attend_in_chunks" in operators) == in_chunks


@pytest.mark.skipif(not torch.ops.mkldnn._is_mkldnn_bf16_supported(), reason="needs bfloat16")
def test_large_scores_are_not_rounded_to_bfloat16():
    attend = functional.scaled_dot_product_attention
    inputs = [(scale * torch.randn(1, 1, 1024, 8)).bfloat16() for scale in (8, 8, 1)]
    result, _ = run_with_kernels(attend, *inputs)
    expected = attend(*(tensor.double() for tensor in inputs))
    assert (result - expected).abs().max() < 0.04


def test_attention_leaves_its_caller_all_of_its_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        run_with_kernels(functional.scaled_dot_product_attention, *torch.randn(3, 1, 1, 1024, 8))
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(threads)
