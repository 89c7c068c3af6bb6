"""Repairing many pictures through the service."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from amco_ray.client.connection import ServiceError
from amco_ray.client.folders import Item
from amco_ray.client.stations import Client
from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes, write_bytes
from amco_ray.pictures.decoding import open_picture
from amco_ray.pictures.encoding import encode, encode_without_metadata
from amco_ray.pictures.masks import Mask, check_same_size, mask_of
from amco_ray.pictures.picture import Picture

_PART_OVERHEAD_BYTES = 1024
_MOST_REFUSALS = 10


class Repaired(NamedTuple):
    item: Item
    node: str = ""
    problem: str = ""
    warnings: tuple[str, ...] = ()


class _Upload(NamedTuple):
    item: Item
    image: bytes
    mask: bytes
    pixels: int
    """Of the picture, and so of its result."""
    stand_in: bool
    """The file was too large to send, so this is a plain copy with eight bits."""

    @property
    def size(self) -> int:
        return len(self.image) + len(self.mask) + _PART_OVERHEAD_BYTES


class FolderRepair:
    """One run of `amco repair`: it checks pictures, sends them in groups, and saves the results."""

    def __init__(self, client: Client, fields: dict[str, Any]) -> None:
        self._client, self._fields = client, fields
        self._limits = limits = client.cluster()["limits"]
        self._room = limits["body_mb"] * 2**20 - 16 * limits["prompt_characters"]
        self._max_request_pixels = limits.get("request_pixels") or math.inf
        # More, and a picture would get fewer crops than it does alone.
        pictures_in_queue = limits["queued_images"] // limits.get("crops", 1)
        self._max_request_pictures = max(1, min(limits["images"], pictures_in_queue))

    def run(self, items: list[Item]) -> Iterator[Repaired]:
        """Send as many at once as the service takes, and save each result as it arrives."""
        waiting: list[_Upload] = []
        for item in items:
            try:
                upload = self._upload(item)
            except UserError as error:
                yield Repaired(item, problem=str(error))
                continue
            if not self._fit_one_request([*waiting, upload]):
                yield from self._send(waiting)
                waiting = []
            waiting.append(upload)
        if waiting:
            yield from self._send(waiting)

    def _fit_one_request(self, uploads: list[_Upload]) -> bool:
        return (
            len(uploads) <= self._max_request_pictures
            and sum(upload.size for upload in uploads) <= self._room
            and sum(upload.pixels for upload in uploads) <= self._max_request_pixels
        )

    def _upload(self, item: Item) -> _Upload:
        """Checked here as the service would, since one bad file there fails its whole task."""
        upload, picture, mask = self._read(item)
        if upload.pixels > self._max_request_pixels:
            raise UserError(
                f"its {upload.pixels} pixels are above the service's limit of "
                f"{self._max_request_pixels} for a request (limits.request_pixels)"
            )
        if upload.size > self._room:
            copies = (
                encode_without_metadata(picture.image()),
                encode_without_metadata(Picture(mask.weights[..., None]).image()),
            )
            upload = _Upload(item, *copies, pixels=upload.pixels, stand_in=True)
        if upload.size > self._room:
            raise UserError(f"it is above the service's limit of {self._limits['body_mb']:g} MB")
        return upload

    def _read(self, item: Item) -> tuple[_Upload, Picture, Mask]:
        if item.mask is None:
            raise UserError("the masks have none of its name")
        image_file = read_bytes(item.image)
        mask_file = read_bytes(item.mask)
        name, most_pixels = f"its mask {item.mask.name}", self._limits["input_pixels"]
        picture = open_picture(image_file, "it", most_pixels)
        soft = bool(self._fields.get("soft_mask"))
        mask = mask_of(open_picture(mask_file, name, most_pixels), name, soft)
        check_same_size(picture, "the picture", mask, name)
        upload = _Upload(item, image_file, mask_file, math.prod(picture.size), stand_in=False)
        return upload, picture, mask

    def _send(self, uploads: list[_Upload]) -> Iterator[Repaired]:
        def request(missing: list[int]) -> tuple[list[int], dict[str, Any]]:
            own = [uploads[index] for index in missing]
            masks = [upload.mask for upload in own]
            files = [("image", ("image", upload.image)) for upload in own]
            files += [("mask", ("mask", m)) for m in (masks if len(set(masks)) > 1 else masks[:1])]
            data = self._fields | {"stream": "true", "seeds": [each.item.seed for each in own]}
            return missing, {"data": data, "files": files}

        for refusals in range(_MOST_REFUSALS + 1):
            done = set()
            try:
                for index, (result, task) in self._client.images("repairs", len(uploads), request):
                    done.add(index)
                    yield self._save(uploads[index], result, task)
                return
            except ServiceError as error:
                if error.retry_after_s is None or refusals == _MOST_REFUSALS:
                    raise
                uploads = [upload for index, upload in enumerate(uploads) if index not in done]
                time.sleep(error.retry_after_s)

    def _save(self, upload: _Upload, result: bytes, task: dict[str, Any]) -> Repaired:
        item, origin, warnings = upload.item, task["images"][0], tuple(task.get("warnings", ()))
        if origin["flagged"]:
            return Repaired(item, problem="the safety checker flagged the result")
        if upload.stand_in:
            _, picture, mask = self._read(item)
            new = open_picture(result, "the result", self._limits["input_pixels"]).pixels
            new = new * np.uint16(257) if picture.deep else new
            pixels = np.where(mask.weights[..., None] > 0, new, picture.pixels)
            result = encode(replace(picture, pixels=pixels)).data
            warnings += picture.warnings + mask.warnings
        write_bytes(item.result, result)
        return Repaired(item, origin["node"], warnings=warnings)
