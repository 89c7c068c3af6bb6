"""Encoding a batch's images on a thread of their own, while the next batch is drawn."""

from amco_ray.pictures.encoding import encode_without_metadata
from amco_ray.service.messages import DrawRequest, EncodedImage
from amco_ray.service.worker.backends.protocol import Drawing
from amco_ray.service.worker.sendable import sendable_text
from amco_ray.service.worker.watchdog import StallLimits, WatchedThread


class ImageEncoder:
    """A worker's encoding thread, which turns drawings into the files that a reply carries."""

    def __init__(self, limits: StallLimits) -> None:
        self._limits = limits
        self._thread = WatchedThread("encode")

    def is_stalled(self, patience: float = 1.0) -> bool:
        return self._thread.is_stalled(patience)

    async def encode(
        self, request: DrawRequest, drawings: list[Drawing]
    ) -> tuple[EncodedImage, ...]:
        limit_s = self._limits.for_encoding(request)
        return await self._thread.run(limit_s, _encode_all, request, drawings)


def _encode_all(request: DrawRequest, drawings: list[Drawing]) -> tuple[EncodedImage, ...]:
    return tuple(_encode(request, drawing) for drawing in drawings)


def _encode(request: DrawRequest, drawing: Drawing) -> EncodedImage:
    if drawing.png and request.output_format == "png":
        data = drawing.png
    else:
        data = encode_without_metadata(drawing.image, request.output_format, request.quality)
    warnings = tuple(sendable_text(warning) for warning in drawing.warnings)
    return EncodedImage(data, drawing.flagged, warnings)
