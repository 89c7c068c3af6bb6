"""The binary frames of ComfyUI's websocket. Each begins with its type, in four bytes."""

import json
from typing import Any

PREVIEW = (1).to_bytes(4)
"""The type of a frame with a picture. Four bytes for its format follow, and then its file."""
JPEG_PREVIEW = PREVIEW + (1).to_bytes(4)
"""The start of the frame that a sampler sends after each step."""
PNG_PREVIEW = PREVIEW + (2).to_bytes(4)
"""The start of the frames in which SaveImageWebsocket sends its results."""
_PREVIEW_WITH_METADATA = (4).to_bytes(4)


def with_metadata(preview: bytes, metadata: dict[str, Any]) -> bytes:
    """Turn a PREVIEW frame into the newer form, which says what it is a preview of."""
    image_type = "image/png" if preview.startswith(PNG_PREVIEW) else "image/jpeg"
    header = json.dumps(metadata | {"image_type": image_type}).encode()
    return b"".join((_PREVIEW_WITH_METADATA, len(header).to_bytes(4), header, preview[8:]))
