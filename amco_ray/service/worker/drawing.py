"""Drawing a batch in parts that the backend can take, and encoding it."""

from collections.abc import Callable
from typing import NamedTuple

from amco_ray.pictures.encoding import encode_without_metadata
from amco_ray.service.comfy.timing import PromptTimes, combined_times
from amco_ray.service.messages import DrawRequest, EncodedImage
from amco_ray.service.worker.backends.protocol import Backend, Drawing
from amco_ray.service.worker.sendable import sendable_text


class DrawnBatch(NamedTuple):
    """A batch's images, and how many of them could be drawn at once."""

    drawings: list[Drawing]
    max_images: int
    """Less than the batch's size only if memory ran out."""


def draw_in_parts(
    backend: Backend, request: DrawRequest, on_step: Callable[[], None]
) -> DrawnBatch:
    """Each part has images of one size. A part that runs out of memory is halved."""
    drawings: list[Drawing] = []
    max_images = len(request.seeds)
    while len(drawings) < len(request.seeds):
        part = _next_part(request, len(drawings), max_images)
        try:
            drawings += backend.draw(part, on_step)
        except MemoryError:
            if len(part.seeds) == 1:
                raise
            max_images = len(part.seeds) // 2
    if max_images < len(request.seeds):
        drawings = [drawing._replace(ran_out_of_memory=True) for drawing in drawings]
    return DrawnBatch(drawings, max_images)


def _next_part(request: DrawRequest, first: int, max_images: int) -> DrawRequest:
    """Up to `max_images` images from `first` on, for as long as they have the same size."""
    end = min(first + max_images, len(request.seeds))
    if not request.sources:
        return request.part(range(first, end))
    size = request.sources[first].size
    for index in range(first + 1, end):
        if request.sources[index].size != size:
            end = index
            break
    width, height = size
    return request.part(range(first, end))._replace(width=width, height=height)


def server_times_of(drawings: list[Drawing]) -> PromptTimes | None:
    """Those of a batch's images together, if its server tells them."""
    return combined_times([each.server_times for each in drawings if each.server_times])


def encode_all(request: DrawRequest, drawings: list[Drawing]) -> tuple[EncodedImage, ...]:
    return tuple(_encode(request, drawing) for drawing in drawings)


def _encode(request: DrawRequest, drawing: Drawing) -> EncodedImage:
    if drawing.png and request.output_format == "png":
        data = drawing.png
    else:
        data = encode_without_metadata(drawing.image, request.output_format, request.quality)
    warnings = tuple(sendable_text(warning) for warning in drawing.warnings)
    return EncodedImage(data, drawing.flagged, warnings)
