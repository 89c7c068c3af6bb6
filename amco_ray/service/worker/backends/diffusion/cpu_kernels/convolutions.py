"""Running a CPU's convolutions as matrix products, where that copies less.

oneDNN copies a convolution's weights into a layout of its own at every call. Deep in a UNet the
weights are large and the images small, and that copy takes longer than the arithmetic. Keeping the
copies would double the weights' memory, and they would go stale when a LoRA is merged. A matrix
product reads the weights where they are, and copies the image's patches instead.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch.nn import functional

# oneDNN's arithmetic is a little faster, but it both writes its copy and reads it out of order.
_MAX_PATCHES_OVER_WEIGHTS = 2


def product_pays(
    images: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None = None,
    stride: Any = None,
    padding: Any = None,
    dilation: Any = None,
    groups: int = 1,
) -> bool:
    """The arguments are those of `torch.conv2d`, as `Conv2d` passes them."""
    if dilation != (1, 1) or groups != 1 or isinstance(padding, str):
        return False
    count, _, height, width = images.shape
    patch_count: int = count * height * width // (stride[0] * stride[1])
    # A patch is as long as one filter.
    return patch_count <= _MAX_PATCHES_OVER_WEIGHTS * weight.shape[0]


def convolve_by_product(
    linear: Callable[..., torch.Tensor],
    images: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None,
    stride: tuple[int, int],
    padding: tuple[int, int],
) -> torch.Tensor:
    """The result is laid out channels last."""
    _, _, kernel_height, kernel_width = weight.shape
    pixels = images.permute(0, 2, 3, 1)
    pixels = functional.pad(pixels, (0, 0, padding[1], padding[1], padding[0], padding[0]))
    patches = pixels.unfold(1, kernel_height, stride[0]).unfold(2, kernel_width, stride[1])
    if not weight.is_contiguous():  # it is channels last, and the patches must follow it
        patches = patches.permute(0, 1, 2, 4, 5, 3)
        weight = weight.permute(0, 2, 3, 1)
    return linear(patches.flatten(3), weight.flatten(1), bias).permute(0, 3, 1, 2)
