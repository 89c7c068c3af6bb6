"""Hires fix for a server that has none: its second pass, as an image-to-image request."""

import math
from collections.abc import Sequence

from PIL import Image, ImageOps

from amco_ray.pictures.encoding import encode_without_metadata
from amco_ray.pictures.recipes import Source
from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker.backends.protocol import Drawing


def second_pass_request(request: DrawRequest, first_pass: Sequence[Drawing]) -> DrawRequest:
    """The request whose sources are the first pass's images, enlarged.

    Lanczos stands in for the latent upscalers.
    """
    hires = request.hires
    assert hires
    method = Image.Resampling.NEAREST if hires.upscaler == "Nearest" else Image.Resampling.LANCZOS
    enlarged = [ImageOps.fit(drawing.image, request.image_size, method) for drawing in first_pass]
    return request._replace(
        hires=None,
        width=hires.width,
        height=hires.height,
        steps=math.ceil(hires.steps / hires.strength),  # of which only that share is run
        strength=hires.strength,
        sources=tuple(Source(encode_without_metadata(image), None) for image in enlarged),
    )
