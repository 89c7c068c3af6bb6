"""Finding the pictures to repair, their masks, and where their results go."""

import unicodedata
from collections import Counter, deque
from pathlib import Path
from typing import NamedTuple

from amco_ray.errors import UserError
from amco_ray.files.disk import make_folder
from amco_ray.pictures.decoding import ENDINGS

_MAX_NAMED_IN_NOTE = 3


class RepairItem(NamedTuple):
    """One picture to repair."""

    name: str
    """Its path within the folder."""
    image: Path
    mask: Path | None
    """None if the folder of masks has none of its name."""
    result: Path
    seed: int


class _Listing(NamedTuple):
    """A folder's entries, apart from hidden ones."""

    pictures: list[Path]
    folders: list[Path]
    other_files: list[Path]


def list_items(
    folder: Path, mask: Path, out: Path, seed: int, recursive: bool
) -> tuple[list[RepairItem], list[str]]:
    """The pictures to repair, and notes on what was skipped.

    `mask` is one file for all of them, or a folder that has a mask of each one's name. A picture's
    seed follows from its place in the tree, so a rerun draws the same.
    """
    if not mask.exists():
        raise UserError(f"there is no mask {mask}")
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder")
    if out.resolve() in (folder.resolve(), mask.resolve()):
        raise UserError(f"--out must be another folder than {out}, which holds inputs")

    items: list[RepairItem] = []
    skipped_folders: list[Path] = []
    skipped_files: list[Path] = []
    pending = deque([folder])
    seen = {folder.resolve(), mask.resolve(), out.resolve()}  # links can lead in circles
    while pending:
        current = pending.popleft()
        listing = _list_folder(current)
        subfolders = [path for path in listing.folders if path.resolve() not in seen]
        seen.update(path.resolve() for path in subfolders)
        if recursive:
            pending.extend(subfolders)
        else:
            skipped_folders += subfolders
        skipped_files += listing.other_files
        images = [path for path in listing.pictures if path.resolve() != mask.resolve()]
        items += _items_in(current.relative_to(folder), images, mask, out, seed + len(items))

    notes = _skip_notes(skipped_folders, folder, "sub-folders", "--recursive takes them in")
    notes += _skip_notes(skipped_files, folder, "files", "they are in no format that can be read")
    if not items:
        raise UserError(" ".join([f"{folder} has no pictures ({', '.join(ENDINGS)}).", *notes]))
    _check_nothing_is_overwritten(items)
    make_folder(out)
    return items, notes


def _items_in(
    subfolder: Path, images: list[Path], mask: Path, out: Path, first_seed: int
) -> list[RepairItem]:
    """The items for the pictures of one folder, whose path within the tree is `subfolder`."""
    masks = _masks_by_name(mask / subfolder) if mask.is_dir() else None
    stem_counts = Counter(_comparable(image.stem) for image in images)
    items = []
    for seed, image in enumerate(images, first_seed):
        stem = _comparable(image.stem)
        image_mask = mask if masks is None else masks.get(_comparable(image.name), masks.get(stem))
        # Pictures whose names differ only in their endings keep those endings in their results.
        result_name = image.stem if stem_counts[stem] == 1 else image.name
        item = RepairItem(
            name=str(subfolder / image.name),
            image=image,
            mask=image_mask,
            result=out / subfolder / f"{result_name}.png",
            seed=seed,
        )
        items.append(item)
    return items


def _check_nothing_is_overwritten(items: list[RepairItem]) -> None:
    inputs = {path.resolve() for item in items for path in (item.image, item.mask) if path}
    for result, count in Counter(item.result.resolve() for item in items).items():
        if count > 1 or result in inputs:
            raise UserError(f"{result} would be two things at once; rename a picture or the mask")


def _list_folder(folder: Path) -> _Listing:
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise UserError(f"cannot read {folder}: {error.strerror}") from None
    listing = _Listing(pictures=[], folders=[], other_files=[])
    for path in paths:
        if path.is_dir():
            listing.folders.append(path)
        elif path.suffix.lower() in ENDINGS:
            listing.pictures.append(path)
        else:
            listing.other_files.append(path)
    return listing


def _masks_by_name(folder: Path) -> dict[str, Path]:
    """Each mask in the folder, under its name both with and without its ending."""
    masks = _list_folder(folder).pictures if folder.is_dir() else []
    by_stem = {_comparable(path.stem): path for path in masks}
    return by_stem | {_comparable(path.name): path for path in masks}


def _comparable(name: str) -> str:
    """A file's name without its case, and with one spelling of its accents."""
    return unicodedata.normalize("NFC", name).casefold()


def _skip_notes(paths: list[Path], folder: Path, what: str, why: str) -> list[str]:
    if not paths:
        return []
    names = ", ".join(repr(str(path.relative_to(folder))) for path in paths[:_MAX_NAMED_IN_NOTE])
    if len(paths) > _MAX_NAMED_IN_NOTE:
        names += f" and {len(paths) - _MAX_NAMED_IN_NOTE} more"
    return [f"Skipped {what}: {names}; {why}."]
