"""A request for pictures, as a task."""

import asyncio
import math
from collections.abc import Collection

from amco_ray.core.open_task import SentBatch
from amco_ray.pictures.picture import format_size
from amco_ray.service.messages import BatchReply, DrawRequest, Node
from amco_ray.service.station.live_task import Demand, LiveTask
from amco_ray.service.station.preparation import DrawnImage, PreparedRequest
from amco_ray.service.station.results import ImageResult
from amco_ray.service.station.worker_client import WorkerClient

_BITS_PER_PIXEL = {"png": 12, "jpeg": 3, "webp": 8}  # typical of generated images


class ImageTask(LiveTask[ImageResult]):
    """A task whose workers draw images, which the station then makes into pictures."""

    def __init__(
        self,
        task_id: str,
        prepared: PreparedRequest,
        arrived_at: float,
        finished_pictures: Collection[int] = (),
    ) -> None:
        """`finished_pictures` are those that an earlier try of its job has made."""
        self.prepared = prepared
        request, picture_of_image = prepared.request_without(finished_pictures)
        self.draw_request = request
        self._picture_of_image = picture_of_image
        self._drawn_images: dict[int, dict[int, DrawnImage]] = {}  # by picture, then by position
        self._drawn_pictures: asyncio.Queue[int] = asyncio.Queue()
        demand = Demand(
            shape=request.shape,
            images=len(request.seeds),
            size_mbit=_size_mbit(request),
            user=prepared.spec.user,
            deadline_s=prepared.spec.deadline_s,
            rendered_size=format_size(request.image_size),
            warnings=prepared.spec.warnings,
        )
        super().__init__(task_id, demand, arrived_at)

    def send(self, batch: SentBatch, worker: WorkerClient, helpers: dict[int, Node]) -> None:
        worker.send(batch, self.draw_request.part(batch.images), helpers)

    def add_batch(self, batch: SentBatch, reply: BatchReply, node: str) -> None:
        """Keep a batch's images. A picture whose images are all back goes on to be assembled."""
        helpers = tuple(name for name, _ in reply.helpers)
        for position, encoded in zip(batch.images, reply.images, strict=True):
            picture = self._picture_of_image[position]
            images = self._drawn_images.setdefault(picture, {})
            images[position] = DrawnImage(encoded, self.draw_request.seeds[position], node, helpers)
            if len(images) == self.prepared.images_for(picture):
                self._drawn_pictures.put_nowait(picture)

    async def assemble_results(self) -> None:
        """Paste and encode each picture as its images come back."""
        while self.unfinished_images:
            picture = await self._drawn_pictures.get()
            images = [image for _, image in sorted(self._drawn_images.pop(picture).items())]
            self._results.put_nowait(await self.prepared.assemble_picture(picture, images))
            self.finished_images += len(images)


def _size_mbit(request: DrawRequest) -> float:
    """An estimate of the data that it moves: its sources, and the images that come back."""
    bits = len(request.seeds) * math.prod(request.image_size)
    bits *= _BITS_PER_PIXEL[request.output_format]
    bits += sum(8 * (len(source.image) + len(source.mask or b"")) for source in request.sources)
    return bits / 1e6
