"""Repairing many pictures through the service."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from amco_ray.client.connection import ServiceError
from amco_ray.client.folders import RepairItem
from amco_ray.client.stations import Client
from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes, write_bytes
from amco_ray.pictures.decoding import open_picture
from amco_ray.pictures.encoding import encode, encode_without_metadata
from amco_ray.pictures.masks import Mask, check_same_size, mask_of
from amco_ray.pictures.picture import Picture, to_16_bit

_PART_OVERHEAD_BYTES = 1024  # for the headers of one picture's parts of a multipart body
_BYTES_PER_PROMPT_CHARACTER = 16  # a generous allowance, which covers the form's other fields too
_MAX_REFUSALS = 10


class RepairOutcome(NamedTuple):
    """What became of one picture: the node that repaired it, or else the problem."""

    item: RepairItem
    node: str = ""
    problem: str = ""
    warnings: tuple[str, ...] = ()


class _Upload(NamedTuple):
    """A picture and its mask, checked and ready to send."""

    item: RepairItem
    image: bytes
    mask: bytes
    pixels: int
    """How many the picture has, which its result will have too."""
    is_reduced_copy: bool
    """The file was too large to send, so `image` is a copy with eight bits and no metadata."""

    @property
    def body_bytes(self) -> int:
        return len(self.image) + len(self.mask) + _PART_OVERHEAD_BYTES


class FolderRepair:
    """One run of `amco repair`: it checks pictures, sends them in groups, and saves the results."""

    def __init__(self, client: Client, fields: dict[str, Any]) -> None:
        self._client = client
        self._fields = fields
        limits = client.cluster()["limits"]
        self._limits = limits
        form_bytes = _BYTES_PER_PROMPT_CHARACTER * limits["prompt_characters"]
        self._max_upload_bytes = limits["body_mb"] * 2**20 - form_bytes
        self._max_request_pixels = limits.get("request_pixels") or math.inf
        # In a request with more pictures than this, each would get fewer crops than it does alone.
        pictures_in_queue = limits["queued_images"] // limits.get("crops", 1)
        self._max_request_pictures = max(1, min(limits["images"], pictures_in_queue))

    def run(self, items: list[RepairItem]) -> Iterator[RepairOutcome]:
        """Send as many at once as the service takes, and save each result as it arrives."""
        waiting: list[_Upload] = []
        for item in items:
            try:
                upload = self._prepare_upload(item)
            except UserError as error:
                yield RepairOutcome(item, problem=str(error))
                continue
            if not self._fit_in_one_request([*waiting, upload]):
                yield from self._send(waiting)
                waiting = []
            waiting.append(upload)
        if waiting:
            yield from self._send(waiting)

    def _fit_in_one_request(self, uploads: list[_Upload]) -> bool:
        return (
            len(uploads) <= self._max_request_pictures
            and sum(upload.body_bytes for upload in uploads) <= self._max_upload_bytes
            and sum(upload.pixels for upload in uploads) <= self._max_request_pixels
        )

    def _prepare_upload(self, item: RepairItem) -> _Upload:
        """Check an item as the service would, since one bad file there fails its whole request."""
        upload, picture, mask = self._read(item)
        if upload.pixels > self._max_request_pixels:
            raise UserError(
                f"its {upload.pixels} pixels are above the service's limit of "
                f"{self._max_request_pixels} for a request (limits.request_pixels)"
            )
        if upload.body_bytes > self._max_upload_bytes:
            upload = upload._replace(
                image=encode_without_metadata(picture.image()),
                mask=encode_without_metadata(Image.fromarray(mask.weights)),
                is_reduced_copy=True,
            )
        if upload.body_bytes > self._max_upload_bytes:
            raise UserError(f"it is above the service's limit of {self._limits['body_mb']:g} MB")
        return upload

    def _read(self, item: RepairItem) -> tuple[_Upload, Picture, Mask]:
        if item.mask is None:
            raise UserError("the masks have none of its name")
        image_file = read_bytes(item.image)
        mask_file = read_bytes(item.mask)
        mask_name = f"its mask {item.mask.name}"
        max_pixels = self._limits["input_pixels"]
        picture = open_picture(image_file, "it", max_pixels)
        soft = bool(self._fields.get("soft_mask"))
        mask = mask_of(open_picture(mask_file, mask_name, max_pixels), mask_name, soft)
        check_same_size(picture, "the picture", mask, mask_name)
        upload = _Upload(
            item, image_file, mask_file, math.prod(picture.size), is_reduced_copy=False
        )
        return upload, picture, mask

    def _send(self, uploads: list[_Upload]) -> Iterator[RepairOutcome]:
        """Send one request, and send what is left of it again if the service says to wait."""

        def build_request(missing: list[int]) -> tuple[list[int], dict[str, Any]]:
            asked = [uploads[index] for index in missing]
            masks = [upload.mask for upload in asked]
            if len(set(masks)) == 1:  # the service uses a lone mask for every picture
                masks = masks[:1]
            files = [("image", ("image", upload.image)) for upload in asked]
            files += [("mask", ("mask", mask)) for mask in masks]
            seeds = [upload.item.seed for upload in asked]
            data = self._fields | {"stream": "true", "seeds": seeds}
            return missing, {"data": data, "files": files}

        for refusals in range(_MAX_REFUSALS + 1):
            done = set()
            try:
                results = self._client.images("repairs", len(uploads), build_request)
                for index, (result, task) in results:
                    done.add(index)
                    yield self._save(uploads[index], result, task)
                return
            except ServiceError as error:
                if error.retry_after_s is None or refusals == _MAX_REFUSALS:
                    raise
                uploads = [upload for index, upload in enumerate(uploads) if index not in done]
                time.sleep(error.retry_after_s)

    def _save(self, upload: _Upload, result: bytes, task: dict[str, Any]) -> RepairOutcome:
        item = upload.item
        origin = task["images"][0]
        warnings = tuple(task.get("warnings", ()))
        if origin["flagged"]:
            return RepairOutcome(item, problem="the safety checker flagged the result")
        if upload.is_reduced_copy:  # paste the repainted pixels into the original
            _, picture, mask = self._read(item)
            new = open_picture(result, "the result", self._limits["input_pixels"]).pixels
            if picture.is_16_bit:
                new = to_16_bit(new)
            pixels = np.where(mask.weights[..., None] > 0, new, picture.pixels)
            result = encode(replace(picture, pixels=pixels)).data
            warnings += picture.warnings + mask.warnings
        write_bytes(item.result, result)
        return RepairOutcome(item, origin["node"], warnings=warnings)
