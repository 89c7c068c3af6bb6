"""Dividing a mask among crops, so that each part of it gets the model's full detail.

Each connected part of the mask is either a spot or a stroke. A spot gets a crop of its own, or
shares one with its neighbours. A stroke is long and thin, as a scratch is, and is cut into pieces.
The work is done on a grid of square cells, so that it takes no longer for a large photo.
"""

import math
from typing import NamedTuple

import numpy as np

from amco_ray.pictures.framing import centred_box
from amco_ray.pictures.picture import Box, Size, size_of_box

_CELLS_PER_MODEL_SIDE = 8
_MAX_CELLS_PER_SIDE = 512  # of the picture. A larger picture gets larger cells
_CONTEXT_RATIO = 2.0  # a spot's crop is this many times as long as the spot
_STROKE_RATIO = 8  # a stroke is more than this many times as long as it is thick
_MIN_STROKE_CELLS = 4  # and is longer than this many cells, which is also its smallest crop
_PIECE_SHARE = 0.75  # a stroke's piece spans this share of its crop
_MAX_SHARED_SPAN = 0.8  # the parts in a shared crop span at most this share of it
_MAX_SHARED_GROWTH = 1.25  # sharing may enlarge any part's crop by at most this factor
_COARSENING_STEP = 1.25  # while there are too many crops, the smallest grow by this factor


class Regions(NamedTuple):
    """The crops of one picture, and the part of the mask that each of them repaints."""

    windows: list[Box]
    """What the model sees of the picture, for each crop. Windows may overlap."""
    crop_of_cell: np.ndarray
    """For each cell of the grid, the one crop that repaints it, or −1 if none does."""
    cell_side: int
    coarsened: bool
    """Whether the limit on crops cost some detail."""

    def repainted_by(self, crop: int) -> np.ndarray:
        """Which pixels of its window a crop is to repaint, if the mask covers them."""
        left, top, right, bottom = self.windows[crop]
        rows = np.arange(top, bottom) // self.cell_side
        columns = np.arange(left, right) // self.cell_side
        return self.crop_of_cell[np.ix_(rows, columns)] == crop


class _MaskedCells(NamedTuple):
    """The cells of the grid that the mask touches. Each array has an entry for each such cell."""

    side: int
    grid_shape: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    boxes: np.ndarray
    """The box around the cell's masked pixels, in the picture's pixels."""
    thickness: np.ndarray
    """About how many pixels thick the mask is there."""
    labels: np.ndarray
    """Cells have the same label if they are connected."""

    def box_around(self, indices: np.ndarray) -> Box:
        """The box around all the masked pixels of those cells."""
        boxes = self.boxes[indices]
        left, top = boxes[:, :2].min(axis=0).tolist()
        right, bottom = boxes[:, 2:].max(axis=0).tolist()
        return left, top, right, bottom


class _Crop(NamedTuple):
    """A square crop that is planned for one or more spots or pieces of strokes."""

    cell_groups: list[np.ndarray]
    """The indices in `_MaskedCells` of each spot's or piece's cells."""
    box: Box
    """The box around the masked pixels that it repaints."""
    side: float
    unshared_side: float
    """The smallest side that any of its spots or pieces would have in a crop of its own."""

    def grown_to(self, min_side: float) -> "_Crop":
        return self._replace(
            side=max(self.side, min_side), unshared_side=max(self.unshared_side, min_side)
        )


class _Stroke(NamedTuple):
    """A long, thin part of the mask."""

    cell_indices: np.ndarray
    crop_side: float
    """The side of its pieces' crops, at full detail."""


def find_regions(mask: np.ndarray, model_side: int, max_crops: int) -> Regions:
    """Plan at most `max_crops` crops, which together cover every pixel where `mask` is true."""
    size = (mask.shape[1], mask.shape[0])
    cell_side = max(
        model_side // _CELLS_PER_MODEL_SIDE, math.ceil(max(size) / _MAX_CELLS_PER_SIDE), 1
    )
    cells = _find_masked_cells(mask, cell_side)
    spots, strokes = _find_spots_and_strokes(cells, size, model_side)

    min_side = float(model_side)
    crops = _merge_neighbours(spots + _cut_into_pieces(strokes, cells, min_side), max_crops)
    coarsened = not crops
    while not crops:
        min_side *= _COARSENING_STEP
        pieces = _cut_into_pieces(strokes, cells, min_side)
        crops = _merge_with_less_detail(spots, pieces, min_side, max_crops)

    crop_of_cell = np.full(cells.grid_shape, -1, np.int32)
    windows = []
    for number, crop in enumerate(crops):
        indices = np.concatenate(crop.cell_groups)
        crop_of_cell[cells.rows[indices], cells.columns[indices]] = number
        side = round(crop.side)
        windows.append(centred_box((side, side), crop.box, size))
    return Regions(windows, crop_of_cell, cell_side, coarsened)


def _find_spots_and_strokes(
    cells: _MaskedCells, picture_size: Size, model_side: int
) -> tuple[list[_Crop], list[_Stroke]]:
    """Sort the mask's connected parts into spots, each with a crop of its own, and strokes."""
    spots = []
    strokes = []
    min_stroke_length = _MIN_STROKE_CELLS * cells.side
    for indices in _group_by_label(cells.labels):
        box = cells.box_around(indices)
        length = max(size_of_box(box))
        thickness = cells.thickness[indices].max()
        side = max(model_side, _CONTEXT_RATIO * length)
        window_area = min(side, picture_size[0]) * min(side, picture_size[1])
        is_small = window_area <= (_CONTEXT_RATIO * model_side) ** 2
        is_compact = length <= max(_STROKE_RATIO * thickness, min_stroke_length)
        if is_small or is_compact:
            spots.append(_Crop([indices], box, side=side, unshared_side=side))
        else:
            crop_side = max(model_side, _STROKE_RATIO / 2 * thickness, min_stroke_length)
            strokes.append(_Stroke(indices, crop_side))
    return spots, strokes


def _cut_into_pieces(strokes: list[_Stroke], cells: _MaskedCells, min_side: float) -> list[_Crop]:
    """Cut the strokes along a coarser grid, and give each piece a crop of at least `min_side`."""
    pieces = []
    for stroke in strokes:
        side = max(stroke.crop_side, min_side)
        # That grid starts at the stroke's corner and has whole cells, so a piece fits its crop.
        cells_per_piece = max(1, int(_PIECE_SHARE * side) // cells.side)
        rows = cells.rows[stroke.cell_indices]
        columns = cells.columns[stroke.cell_indices]
        piece_rows = (rows - rows.min()) // cells_per_piece
        piece_columns = (columns - columns.min()) // cells_per_piece
        for piece in _group_by_label(piece_rows * _MAX_CELLS_PER_SIDE + piece_columns):
            indices = stroke.cell_indices[piece]
            box = cells.box_around(indices)
            pieces.append(_Crop([indices], box, side=side, unshared_side=side))
    return pieces


def _merge_with_less_detail(
    spots: list[_Crop], pieces: list[_Crop], min_side: float, max_crops: int
) -> list[_Crop] | None:
    """Merge the spots with pieces that have been enlarged. None if too many crops are left.

    Strokes give up detail before spots do: while there are strokes, the spots keep their size if
    they need no more than half of the crops.
    """
    if pieces:
        merged_spots = _merge_neighbours(spots, max_crops // 2)
        if merged_spots is not None:
            return _merge_neighbours(merged_spots + pieces, max_crops)
    grown_spots = [spot.grown_to(min_side) for spot in spots]
    return _merge_neighbours(grown_spots + pieces, max_crops)


def _merge_neighbours(crops: list[_Crop], max_crops: int) -> list[_Crop] | None:
    """Merge the crops that are near each other. None if more than `max_crops` are left."""
    merged: list[_Crop] = []
    for crop in crops:
        for index in reversed(range(len(merged))):
            if shared := _shared_crop(merged[index], crop):
                merged[index] = shared
                break
        else:
            merged.append(crop)
            if len(merged) > max_crops:
                return None
    return merged


def _shared_crop(first: _Crop, second: _Crop) -> _Crop | None:
    """One crop in place of the two. None if it would be so large as to cost either its detail."""
    left = min(first.box[0], second.box[0])
    top = min(first.box[1], second.box[1])
    right = max(first.box[2], second.box[2])
    bottom = max(first.box[3], second.box[3])
    side = max(first.side, second.side, max(right - left, bottom - top) / _MAX_SHARED_SPAN)
    unshared_side = min(first.unshared_side, second.unshared_side)
    if side > _MAX_SHARED_GROWTH * unshared_side:
        return None
    return _Crop(
        cell_groups=first.cell_groups + second.cell_groups,
        box=(left, top, right, bottom),
        side=side,
        unshared_side=unshared_side,
    )


def _find_masked_cells(mask: np.ndarray, cell_side: int) -> _MaskedCells:
    padded = np.pad(mask, [(0, -length % cell_side) for length in mask.shape])
    # This is [row of cells, column of cells, y within the cell, x within the cell].
    grid = padded.reshape(len(padded) // cell_side, cell_side, -1, cell_side).swapaxes(1, 2)
    is_touched = np.asarray(grid.any(axis=(2, 3)))
    rows, columns = np.nonzero(is_touched)
    cell_pixels = grid[rows, columns]
    cell_corners = cell_side * np.column_stack([columns, rows, columns, rows])
    is_solid = np.zeros_like(is_touched)
    is_solid[rows, columns] = cell_pixels.mean(axis=(1, 2)) > 0.5
    return _MaskedCells(
        side=cell_side,
        grid_shape=is_touched.shape,
        rows=rows,
        columns=columns,
        boxes=cell_corners + _boxes_within_cells(cell_pixels),
        thickness=cell_side * _thickness_in_cells(is_solid)[rows, columns],
        labels=_label_connected(is_touched)[rows, columns],
    )


def _boxes_within_cells(cell_pixels: np.ndarray) -> np.ndarray:
    """For each cell of [cells, y, x], the box around its masked pixels, from the cell's corner."""
    cell_side = cell_pixels.shape[1]
    masked_columns = cell_pixels.max(axis=1)
    masked_rows = cell_pixels.max(axis=2)
    left = masked_columns.argmax(axis=1)
    top = masked_rows.argmax(axis=1)
    right = cell_side - masked_columns[:, ::-1].argmax(axis=1)
    bottom = cell_side - masked_rows[:, ::-1].argmax(axis=1)
    return np.column_stack([left, top, right, bottom])


def _thickness_in_cells(is_solid: np.ndarray) -> np.ndarray:
    """For each cell, the side of the largest solid square centred on it, give or take one."""
    depth = np.zeros(is_solid.shape, np.int32)
    while is_solid.any():
        depth += is_solid
        # Peel off one layer: a cell stays solid only if its eight neighbours are solid too.
        padded = np.pad(is_solid, 1)
        solid_columns = padded[:-2] & padded[1:-1] & padded[2:]
        is_solid = solid_columns[:, :-2] & solid_columns[:, 1:-1] & solid_columns[:, 2:]
    return 2 * depth


def _label_connected(is_touched: np.ndarray) -> np.ndarray:
    """A label for each cell, which it shares with the touched cells at its sides and corners.

    Each unbroken run of cells in a row gets a number from 1. Union-find then joins the runs that
    meet in neighbouring rows.
    """
    left_is_touched = np.pad(is_touched, ((0, 0), (1, 0)))[:, :-1]
    starts_run = is_touched & ~left_is_touched
    runs = starts_run.cumsum().reshape(is_touched.shape) * is_touched
    parents = list(range(runs.max() + 1))

    def root(run: int) -> int:
        while parents[run] != run:
            parents[run] = parents[parents[run]]
            run = parents[run]
        return run

    runs_above = np.pad(runs[:-1], ((0, 0), (1, 1)))
    for shift in range(3):  # above and to the left, straight above, and above and to the right
        pairs = np.stack([runs[1:], runs_above[:, shift : shift + runs.shape[1]]], axis=-1)
        for run, run_above in np.unique(pairs[pairs.all(axis=-1)], axis=0).tolist():
            parents[root(run)] = root(run_above)
    return np.array([root(run) for run in range(len(parents))])[runs]


def _group_by_label(labels: np.ndarray) -> list[np.ndarray]:
    """For each distinct label in turn, the indices at which it occurs."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
