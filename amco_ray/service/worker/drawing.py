"""Drawing a batch in parts that the backend can take."""

from collections.abc import Callable
from typing import NamedTuple

from amco_ray.service.comfy.timing import PromptTimes, combined_times
from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker.backends.protocol import Backend, Drawing


class DrawnBatch(NamedTuple):
    """A batch's images, and how many of them could be drawn at once."""

    drawings: list[Drawing]
    max_images: int
    """Less than the batch's size only if memory ran out."""


def draw_in_parts(
    backend: Backend, request: DrawRequest, on_step: Callable[[], None]
) -> DrawnBatch:
    """Draw a batch in parts whose images have one size. One that runs out of memory is halved."""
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
    """The times of a batch's images added up, if a remote server has told them."""
    return combined_times([drawing.server_times for drawing in drawings if drawing.server_times])
