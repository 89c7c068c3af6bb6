"""Repairing a folder of pictures through the service."""

import time
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from amco_ray.client.connection import Client, ServiceError
from amco_ray.errors import UserError
from amco_ray.files.disk import make_folder, read_bytes, write_bytes
from amco_ray.pictures.decoding import check_same_size, open_mask, open_picture

_ENDINGS = (".png", ".jpg", ".jpeg", ".jfif", ".webp", ".gif", ".bmp", ".tif", ".tiff")
_UNSUPPORTED = (".heic", ".heif", ".avif")  # listed, so that they are reported and not passed over
_PART_OVERHEAD_BYTES = 1024
_MOST_REFUSALS = 10


class Item(NamedTuple):
    image: Path
    mask: Path | None
    result: Path
    seed: int


class Repaired(NamedTuple):
    item: Item
    node: str = ""
    problem: str = ""


class _Upload(NamedTuple):
    item: Item
    image: bytes
    mask: bytes


def _pictures_in(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder")
    return sorted(
        path
        for path in folder.iterdir()
        if path.suffix.lower() in _ENDINGS + _UNSUPPORTED
        and not path.name.startswith(".")
        and not path.is_dir()
    )


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def list_items(folder: Path, mask: Path, out: Path, seed: int) -> list[Item]:
    """A picture's seed follows from its place in the folder, so a rerun draws the same."""
    if not mask.exists():
        raise UserError(f"there is no mask {mask}")
    if out.resolve() in (folder.resolve(), mask.resolve()):
        raise UserError(f"--out must be another folder than {out}, which holds inputs")
    images = [path for path in _pictures_in(folder) if path.resolve() != mask.resolve()]
    if not images:
        raise UserError(f"{folder} has no pictures ({', '.join(_ENDINGS)})")
    masks = _pictures_in(mask) if mask.is_dir() else []
    by_name = {_key(path.stem): path for path in masks} | {_key(path.name): path for path in masks}
    stems = Counter(_key(path.stem) for path in images)
    items = []
    for index, image in enumerate(images):
        own_mask = by_name.get(_key(image.name)) or by_name.get(_key(image.stem))
        name = image.stem if stems[_key(image.stem)] == 1 else image.name
        items.append(
            Item(image, own_mask if mask.is_dir() else mask, out / f"{name}.png", seed + index)
        )
    for result, count in Counter(item.result.resolve() for item in items).items():
        if count > 1 or result == mask.resolve():
            raise UserError(f"{result} would be two things at once; rename a picture or the mask")
    make_folder(out)
    return items


def repair(client: Client, items: list[Item], fields: dict[str, Any]) -> Iterator[Repaired]:
    """Send as many at once as the service takes, and save each result as it arrives."""
    limits = client.cluster()["limits"]
    room = limits["body_mb"] * 2**20 - 16 * limits["prompt_characters"]
    waiting: list[_Upload] = []
    used = 0
    for item in items:
        try:
            upload = _read(item, limits["input_pixels"])
            size = len(upload.image) + len(upload.mask) + _PART_OVERHEAD_BYTES
            if size > room:
                raise UserError(f"it is above the service's limit of {limits['body_mb']:g} MB")
        except UserError as error:
            yield Repaired(item, problem=str(error))
            continue
        if len(waiting) == limits["images"] or used + size > room:
            yield from _send(client, waiting, fields)
            waiting, used = [], 0
        waiting.append(upload)
        used += size
    if waiting:
        yield from _send(client, waiting, fields)


def _read(item: Item, most_pixels: int) -> _Upload:
    """Checked here as the service would, since one bad file there fails its whole task."""
    if item.mask is None:
        raise UserError("the masks have none of its name")
    upload = _Upload(item, read_bytes(item.image), read_bytes(item.mask))
    mask_name = f"its mask {item.mask.name}"
    image = open_picture(upload.image, "it", most_pixels)
    check_same_size(image, "the picture", open_mask(upload.mask, mask_name, most_pixels), mask_name)
    return upload


def _send(client: Client, uploads: list[_Upload], fields: dict[str, Any]) -> Iterator[Repaired]:
    masks = [upload.mask for upload in uploads]
    files = [("image", ("image", upload.image)) for upload in uploads]
    files += [("mask", ("mask", mask)) for mask in (masks if len(set(masks)) > 1 else masks[:1])]
    data = fields | {"stream": "true", "seeds": [upload.item.seed for upload in uploads]}
    for refusals in range(_MOST_REFUSALS + 1):
        try:
            for picture, task in client.images("repairs", data=data, files=files):
                origin = task["images"][0]
                item = uploads[origin["index"]].item
                if origin["flagged"]:
                    yield Repaired(item, problem="the safety checker flagged the result")
                else:
                    write_bytes(item.result, picture)
                    yield Repaired(item, origin["node"])
            return
        except ServiceError as error:
            if error.retry_after_s is None or refusals == _MOST_REFUSALS:
                raise
            time.sleep(error.retry_after_s)
