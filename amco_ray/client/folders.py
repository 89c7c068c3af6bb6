"""Finding the pictures to repair, their masks, and where their results go."""

import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from amco_ray.errors import UserError
from amco_ray.files.disk import make_folder
from amco_ray.pictures.decoding import ENDINGS

_NAMED = 3


class Item(NamedTuple):
    name: str
    """Its path within the folder."""
    image: Path
    mask: Path | None
    result: Path
    seed: int


class _Listing(NamedTuple):
    pictures: list[Path]
    folders: list[Path]
    others: list[Path]


def list_items(
    folder: Path, mask: Path, out: Path, seed: int, recursive: bool
) -> tuple[list[Item], list[str]]:
    """The pictures, and what was passed over.

    A picture's seed follows from its place in the tree, so a rerun draws the same.
    """
    if not mask.exists():
        raise UserError(f"there is no mask {mask}")
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder")
    if out.resolve() in (folder.resolve(), mask.resolve()):
        raise UserError(f"--out must be another folder than {out}, which holds inputs")
    items: list[Item] = []
    folders, skipped, others = [folder], list[Path](), list[Path]()
    seen = {folder.resolve(), mask.resolve(), out.resolve()}  # links can lead in circles
    for current in folders:
        listing, within = _list(current), current.relative_to(folder)
        inner = [path for path in listing.folders if path.resolve() not in seen]
        seen.update(path.resolve() for path in inner)
        (folders if recursive else skipped).extend(inner)
        others += listing.others
        images = [path for path in listing.pictures if path.resolve() != mask.resolve()]
        masks = _by_name(mask / within) if mask.is_dir() else None
        stems = Counter(_key(path.stem) for path in images)
        for image in images:
            own = (
                mask if masks is None else masks.get(_key(image.name), masks.get(_key(image.stem)))
            )
            name = image.stem if stems[_key(image.stem)] == 1 else image.name
            result = out / within / f"{name}.png"
            items.append(Item(str(within / image.name), image, own, result, seed + len(items)))
    notes = _passed_over(skipped, folder, "sub-folders", "--recursive takes them in")
    notes += _passed_over(others, folder, "files", "they are in no format that can be read")
    if not items:
        raise UserError(" ".join([f"{folder} has no pictures ({', '.join(ENDINGS)}).", *notes]))
    inputs = {path.resolve() for item in items for path in (item.image, item.mask) if path}
    for result, count in Counter(item.result.resolve() for item in items).items():
        if count > 1 or result in inputs:
            raise UserError(f"{result} would be two things at once; rename a picture or the mask")
    make_folder(out)
    return items, notes


def _list(folder: Path) -> _Listing:
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise UserError(f"cannot read {folder}: {error.strerror}") from None
    listing = _Listing([], [], [])
    for path in paths:
        files = listing.pictures if path.suffix.lower() in ENDINGS else listing.others
        (listing.folders if path.is_dir() else files).append(path)
    return listing


def _by_name(folder: Path) -> dict[str, Path]:
    masks = _list(folder).pictures if folder.is_dir() else []
    return {_key(path.stem): path for path in masks} | {_key(path.name): path for path in masks}


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _passed_over(paths: list[Path], folder: Path, what: str, why: str) -> list[str]:
    names = ", ".join(repr(str(path.relative_to(folder))) for path in paths[:_NAMED])
    more = f" and {len(paths) - _NAMED} more" if len(paths) > _NAMED else ""
    return [f"Skipped {what}: {names}{more}; {why}."] if paths else []
