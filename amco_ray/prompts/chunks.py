"""Dividing a prompt's tokens into the chunks that CLIP reads one at a time."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

COMMA_BACKTRACK = 20
"""A full chunk ends at its last comma instead, if that is among this many last tokens."""


class EmbeddingVector(NamedTuple):
    """One of an embedding's vectors, which takes the place of a token."""

    name: str
    row: int


class WeightedToken(NamedTuple):
    """A token's id, or an embedding's vector, with its weight."""

    token: int | EmbeddingVector
    weight: float = 1.0


Chunk = list[WeightedToken]
Unit = Sequence[WeightedToken]
"""Tokens that stay in one chunk if they can: a single one, or all of an embedding's."""


def split_into_chunks(
    sections: Iterable[Iterable[Unit]], size: int, comma: int | None
) -> Iterator[Chunk]:
    """Yield at least one chunk, each of at most `size` tokens. Each section begins a new chunk.

    `comma` is the id of the comma's token, after which a full chunk is cut if it can be.
    """
    chunk: Chunk = []
    section_count = 0
    for section in sections:
        if section_count:
            yield chunk
        section_count += 1
        *full_chunks, chunk = _split_section(section, size, comma)
        yield from full_chunks
    if chunk or section_count <= 1:  # a BREAK at the very end adds nothing
        yield chunk


def _split_section(units: Iterable[Unit], size: int, comma: int | None) -> list[Chunk]:
    chunks: list[Chunk] = [[]]
    for unit in units:
        if len(chunks[-1]) == size and unit[0].token != comma:
            end = _end_at_comma(chunks[-1], comma)
            chunks[-1:] = [chunks[-1][:end], chunks[-1][end:]]
        if chunks[-1] and len(chunks[-1]) + len(unit) > size:
            chunks.append([])
        for token in unit:
            if len(chunks[-1]) == size:  # an embedding that is longer than a chunk
                chunks.append([])
            chunks[-1].append(token)
    return chunks


def _end_at_comma(chunk: Chunk, comma: int | None) -> int:
    """How many tokens a full chunk keeps. It never keeps a comma alone."""
    for position in reversed(range(max(len(chunk) - COMMA_BACKTRACK, 1), len(chunk))):
        if chunk[position].token == comma:
            return position + 1
    return len(chunk)
