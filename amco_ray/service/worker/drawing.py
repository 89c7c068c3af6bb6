"""Drawing a batch in parts that the backend can take, and encoding it."""

import itertools
from collections.abc import Callable

from amco_ray.pictures.encoding import plain
from amco_ray.service.messages import EncodedImage, Order
from amco_ray.service.worker.backends.protocol import Backend, Drawing


def draw_in_parts(
    backend: Backend, order: Order, on_step: Callable[[], None]
) -> tuple[list[Drawing], int]:
    """The images, and the batch size that fitted in memory."""
    drawn: list[Drawing] = []
    most = len(order.seeds)
    sizes = [source.size for source in order.sources] or [(order.width, order.height)] * most
    while rest := sizes[len(drawn) :]:
        (width, height), alike = next(itertools.groupby(rest[:most]))
        count = len(list(alike))
        part = order.part(range(len(drawn), len(drawn) + count))
        try:
            drawn += backend.draw(part._replace(width=width, height=height), on_step)
        except MemoryError:
            if count == 1:
                raise
            most = count // 2
    return drawn, most


def encode_all(order: Order, drawn: list[Drawing]) -> tuple[EncodedImage, ...]:
    return tuple(
        EncodedImage(
            png
            if png and order.output_format == "png"
            else plain(image, order.output_format, order.quality),
            flagged,
            warnings,
        )
        for image, flagged, warnings, png in drawn
    )
