"""Drawing a batch in parts that the backend can take, and encoding it."""

import itertools
from collections.abc import Callable

from amco_ray.pictures.encoding import plain
from amco_ray.service.messages import DrawRequest, EncodedImage
from amco_ray.service.worker.backends.protocol import Backend, Drawing


def draw_in_parts(
    backend: Backend, request: DrawRequest, on_step: Callable[[], None]
) -> tuple[list[Drawing], int]:
    """The images, and the batch size that fitted in memory."""
    drawn: list[Drawing] = []
    most = len(request.seeds)
    sizes = [source.size for source in request.sources] or [(request.width, request.height)] * most
    while rest := sizes[len(drawn) :]:
        (width, height), alike = next(itertools.groupby(rest[:most]))
        count = len(list(alike))
        part = request.part(range(len(drawn), len(drawn) + count))
        try:
            drawn += backend.draw(part._replace(width=width, height=height), on_step)
        except MemoryError:
            if count == 1:
                raise
            most = count // 2
    return drawn, most


def encode_all(request: DrawRequest, drawn: list[Drawing]) -> tuple[EncodedImage, ...]:
    return tuple(
        EncodedImage(
            png
            if png and request.output_format == "png"
            else plain(image, request.output_format, request.quality),
            flagged,
            warnings,
        )
        for image, flagged, warnings, png in drawn
    )
