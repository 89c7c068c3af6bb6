"""Dividing a mask among crops, so that each part of it gets the model's full detail.

A spot gets a crop of its own, or shares one with its neighbours. A long thin mark is cut into
pieces. The work is done on a grid of cells, so it takes no longer for a large photo.
"""

from typing import NamedTuple

import numpy as np

from amco_ray.pictures.framing import placed
from amco_ray.pictures.picture import Box

_MOST_CELLS = 512  # along a side
_CONTEXT = 2.0  # a spot's crop, over the spot
_LONG = 8  # a mark this many times as long as thick is cut into pieces
_PIECE = 0.75  # of its crop
_FILL = 0.8  # the most of a shared crop that its spots may span
_LEEWAY = 1.25  # a shared crop, over the smallest that any of its spots would have had alone
_COARSER = 1.25


class Regions(NamedTuple):
    windows: list[Box]
    """What the model sees of the picture, for each crop."""
    owners: np.ndarray
    """For each cell, the crop that repaints it; −1 for none."""
    cell: int
    coarsened: bool
    """The limit on crops cost some detail."""

    def owned(self, crop: int) -> np.ndarray:
        """Which pixels of its window a crop repaints, where the mask says to."""
        left, top, right, bottom = self.windows[crop]
        rows, columns = np.arange(top, bottom) // self.cell, np.arange(left, right) // self.cell
        return self.owners[np.ix_(rows, columns)] == crop


class _Part(NamedTuple):
    cells: list[np.ndarray]
    box: Box
    alone: float
    """The side of its crop, were it alone; the least of them, once parts share."""
    side: float


def find_regions(mask: np.ndarray, side: int, most: int) -> Regions:
    """`mask` is true where to repaint, and `side` is the model's."""
    size = mask.shape[1], mask.shape[0]
    cell = max(side // 8, -(-max(size) // _MOST_CELLS), 1)
    padded = np.pad(mask, [(0, -length % cell) for length in mask.shape])
    blocks = padded.reshape(len(padded) // cell, cell, -1, cell).swapaxes(1, 2)
    touched = np.asarray(blocks.any((2, 3)))
    rows, columns = np.nonzero(touched)
    blocks = blocks[rows, columns]
    boxes = _boxes_of_cells(blocks) + cell * np.column_stack([columns, rows, columns, rows])
    solid = np.zeros_like(touched)
    solid[rows, columns] = blocks.mean((1, 2)) > 0.5
    thickness = cell * _thickness(solid)[rows, columns]

    spots, marks = [], []
    for cells in _grouped(_components(touched)[rows, columns]):
        box, thick = _union(boxes[cells]), thickness[cells].max()
        wanted = max(side, _CONTEXT * _longest(box))
        small = min(wanted, size[0]) * min(wanted, size[1]) <= (_CONTEXT * side) ** 2
        if small or _longest(box) <= max(_LONG * thick, 4 * cell):
            spots.append(_Part([cells], box, wanted, wanted))
        else:
            marks.append((cells, max(side, _LONG / 2 * thick, 4 * cell)))

    def pieces(least: float) -> list[_Part]:
        found = []
        for cells, own in marks:
            own = max(own, least)
            # Counted from the mark's corner, in whole cells, so that a piece fits its crop.
            span = max(1, int(_PIECE * own) // cell)
            down, across = ((each[cells] - each[cells].min()) // span for each in (rows, columns))
            for piece in _grouped(down * _MOST_CELLS + across):
                found.append(_Part([cells[piece]], _union(boxes[cells[piece]]), own, own))
        return found

    # Over the limit, long marks give up detail before spots do.
    parts = sharp = _shared(spots + pieces(side), most)
    least = float(side)
    while not parts:
        least *= _COARSER
        parts = _coarser(spots, pieces(least), least, most)
    owners = np.full(touched.shape, -1, np.int32)
    for crop, part in enumerate(parts):
        cells = np.concatenate(part.cells)
        owners[rows[cells], columns[cells]] = crop
    windows = [placed((round(part.side),) * 2, part.box, size) for part in parts]
    return Regions(windows, owners, cell, coarsened=not sharp)


def _coarser(
    spots: list[_Part], pieces: list[_Part], least: float, most: int
) -> list[_Part] | None:
    few = _shared(spots, most // 2) if pieces else None
    if few is not None:
        return _shared(few + pieces, most)
    grown = [p._replace(alone=max(p.alone, least), side=max(p.side, least)) for p in spots]
    return _shared(grown + pieces, most)


def _shared(parts: list[_Part], most: int) -> list[_Part] | None:
    """Let near parts share a crop. None if that leaves more than `most`."""
    crops: list[_Part] = []
    for part in parts:
        for index in reversed(range(len(crops))):
            other = crops[index]
            (a, b, c, d), (e, f, g, h) = part.box, other.box
            box, alone = (min(a, e), min(b, f), max(c, g), max(d, h)), min(part.alone, other.alone)
            side = max(part.side, other.side, _longest(box) / _FILL)
            if side <= _LEEWAY * alone:
                crops[index] = _Part(other.cells + part.cells, box, alone, side)
                break
        else:
            crops.append(part)
            if len(crops) > most:
                return None
    return crops


def _longest(box: Box) -> int:
    return max(box[2] - box[0], box[3] - box[1])


def _union(boxes: np.ndarray) -> Box:
    (left, top), (right, bottom) = boxes[:, :2].min(0).tolist(), boxes[:, 2:].max(0).tolist()
    return left, top, right, bottom


def _boxes_of_cells(blocks: np.ndarray) -> np.ndarray:
    across, down = blocks.max(1), blocks.max(2)
    ends = (each.shape[1] - each[:, ::-1].argmax(1) for each in (across, down))
    return np.column_stack([across.argmax(1), down.argmax(1), *ends])


def _thickness(solid: np.ndarray) -> np.ndarray:
    """For each cell, the side of the largest solid square about it, give or take one."""
    depth = np.zeros(solid.shape, np.int32)
    while solid.any():
        depth += solid
        wide = np.pad(solid, 1)
        wide = wide[:-2] & wide[1:-1] & wide[2:]
        solid = wide[:, :-2] & wide[:, 1:-1] & wide[:, 2:]
    return 2 * depth


def _components(touched: np.ndarray) -> np.ndarray:
    """A label for each cell, shared by those that touch. It joins the rows' runs of cells."""
    starts = touched & ~np.pad(touched, ((0, 0), (1, 0)))[:, :-1]
    runs = starts.cumsum().reshape(touched.shape) * touched
    parents = list(range(runs.max() + 1))

    def root(run: int) -> int:
        while parents[run] != run:
            parents[run] = parents[parents[run]]
            run = parents[run]
        return run

    above = np.pad(runs[:-1], ((0, 0), (1, 1)))
    for shift in range(3):
        pairs = np.stack([runs[1:], above[:, shift : shift + runs.shape[1]]], -1)
        for first, second in np.unique(pairs[pairs.all(-1)], axis=0).tolist():
            parents[root(first)] = root(second)
    return np.array([root(run) for run in range(len(parents))])[runs]


def _grouped(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
