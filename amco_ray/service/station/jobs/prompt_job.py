"""What the store keeps of a job that is a ComfyUI prompt.

In JSON each of these is an array, so a new field goes last, and needs a default.
"""

from typing import NamedTuple

import msgspec

from amco_ray.pictures.encoding import ImageFormat
from amco_ray.service.comfy.front.file_names import FileRef

_PICTURE_FORMATS: dict[str, ImageFormat] = {
    ".png": "png",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".webp": "webp",
}


class InputFile(NamedTuple):
    """One of our files that a prompt's graph names. Its contents are fixed when it is queued."""

    node: str
    input: str
    named_as: str
    digest: str
    ending: str
    name_in_folder: str = ""
    """Its path within the folder, if what the graph names is a folder."""


class OutputFile(NamedTuple):
    """A file that a prompt made, under our name for it."""

    ref: FileRef
    stored_as: str
    """Its name in the job's folder."""
    size_bytes: int
    digest: str

    @property
    def picture_format(self) -> ImageFormat | None:
        return _PICTURE_FORMATS.get(self.ref.ending.lower())


class PromptSpec(msgspec.Struct, array_like=True, frozen=True):
    """A prompt that has been accepted."""

    prompt_id: str
    number: int | float
    client_id: str
    user: str
    caller: str
    """A keyed hash like `user`, which also tells one program from another."""
    count: int
    """The number of images in a batch that may be split, and otherwise 1."""
    latent_node: str
    """The id of the graph's node that makes such a batch."""
    needs: str
    """Its GraphNeeds, as JSON."""
    left_out: tuple[str, ...]
    """Output nodes that are not to run."""
    inputs: tuple[InputFile, ...]
    size: str
    workflow_id: str
    deadline_s: float | None
    goes_first: bool
    had_keys: bool
    row: bytes = b""
    """Its row as in ComfyUI's queue: number, id, graph, extra data and outputs.

    The store keeps it in a file, and leaves it empty here.
    """
    able_servers: tuple[str, ...] = ()
    """The servers that met its needs when it was queued.

    After a restart, it waits to hear from them.
    """


class PromptResult(NamedTuple):
    """What one server made of a prompt, or of some of its batch."""

    images: tuple[int, ...]
    """The positions in the batch of the images that were made. There are none if it stopped."""
    node: str
    started: float
    cached_nodes: tuple[str, ...]
    outputs: str
    """What the graph's nodes showed, as JSON, with our names for their files."""
    files: tuple[OutputFile, ...]
    stop_kind: str = ""
    """`execution_error` or `execution_interrupted`."""
    stop: str = ""
    """That event's data, as JSON."""
