"""The pictures that go to a ComfyUI server, and those that come back."""

import io

from PIL import Image

from amco_ray.pictures.encoding import encode_without_metadata
from amco_ray.pictures.recipes import Source
from amco_ray.service.comfy.workflows.workflow import Workflow
from amco_ray.service.messages import DrawRequest
from amco_ray.service.server_client import BadServerReply
from amco_ray.service.worker.backends.protocol import Drawing
from amco_ray.service.worker.backends.remote.reply_images import drawing_with_png

_MAX_PIXELS = 8192 * 8192


def source_to_upload(request: DrawRequest, workflow: Workflow | None) -> Source | None:
    """The picture and the mask to send, if any.

    A workflow that needs a picture gets a grey one from a probe, which has none. One that needs a
    mask and is given none repaints everything.
    """
    source = request.sources[0] if request.sources else None
    if not (workflow and workflow.needs_picture):
        return source
    if not source:
        grey = Image.new("RGB", (request.width, request.height), "grey")
        source = Source(encode_without_metadata(grey), None)
    if workflow.masks and not source.mask:
        return source._replace(mask=encode_without_metadata(Image.new("L", source.size, 255)))
    return source


def drawing_of(png: bytes) -> Drawing:
    """A server's picture, without the graph that the server wrote into it."""
    try:
        image = Image.open(io.BytesIO(png), formats=("PNG",))
        if image.width * image.height > _MAX_PIXELS:
            raise BadServerReply(f"its picture has more than {_MAX_PIXELS} pixels")
        if image.mode not in ("RGB", "RGBA"):
            return Drawing(image.convert("RGB"))
        return drawing_with_png(image, png)
    except BadServerReply:
        raise
    except Exception:  # Pillow raises many kinds
        raise BadServerReply("its picture is not a whole PNG") from None
