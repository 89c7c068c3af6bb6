"""Reading a saved workflow's graph, from JSON or from a PNG that ComfyUI made."""

import codecs
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from amco_ray.errors import UserError
from amco_ray.files.text import UNDECODABLE, decode
from amco_ray.service.comfy.graph import Graph

SUFFIXES = (".json", ".png")
MAX_FILE_MB = 64
MAX_NODES = 2000

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HOW_TO_EXPORT = (
    "open it in ComfyUI, and choose File > Export (API); in older versions, turn on the dev mode "
    "options in its settings, and choose Save (API Format)"
)


def read_graph(path: Path) -> Graph:
    """Read a workflow's file.

    Raises UserError. Callers see the message, so it does not say where the file is.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_MB * 2**20 + 1)
    except OSError as error:
        raise UserError(f"it cannot be read: {error.strerror}") from None
    if len(data) > MAX_FILE_MB * 2**20:
        raise UserError(f"it is above the limit of {MAX_FILE_MB} MB")
    if data.startswith(_PNG_SIGNATURE):
        return _graph_in(_text_in_png(data))
    if path.suffix.lower() == ".png":
        raise UserError("it is not a PNG, whatever its name says")
    return _graph_in(_text_in_file(data))


def _text_in_file(data: bytes) -> str:
    text = decode(data, "it")
    is_utf_16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if UNDECODABLE in text and not is_utf_16 and UNDECODABLE.encode() not in data:
        line = text.count("\n", 0, text.index(UNDECODABLE)) + 1
        raise UserError(f"line {line} is in a legacy code page; save the file as UTF-8")
    return text


def _text_in_png(data: bytes) -> str:
    has_editor_form = False
    for kind, body in _png_text_chunks(data):
        keyword, _, rest = body.partition(b"\0")
        if keyword == b"prompt":
            text = _unpacked(kind, rest)
            try:  # only iTXt is meant to be UTF-8, but some tools write that into all three
                return text.decode("utf-8-sig")
            except UnicodeDecodeError:
                return text.decode("latin-1")
        has_editor_form |= keyword == b"workflow"
    if has_editor_form:
        raise UserError(f"it holds only the editor's own form; {_HOW_TO_EXPORT}")
    raise UserError(
        "it holds no graph; ComfyUI did not make it, or a website or an editor has removed that"
    )


def _png_text_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each text chunk's kind and body. Pillow would decode the pixels to reach any after them."""
    start = len(_PNG_SIGNATURE)
    while (kind := data[start + 4 : start + 8]) != b"IEND":
        end = start + 8 + int.from_bytes(data[start : start + 4], "big")
        if end + 4 > len(data):
            raise UserError("it is a damaged PNG, which ends too soon")
        if kind in (b"tEXt", b"zTXt", b"iTXt"):
            if zlib.crc32(data[start + 4 : end]) != int.from_bytes(data[end : end + 4], "big"):
                raise UserError("it is a damaged PNG, in which a text fails its checksum")
            yield kind, data[start + 8 : end]
        start = end + 4


def _unpacked(kind: bytes, rest: bytes) -> bytes:
    """A chunk's text, from what follows its keyword."""
    if kind == b"tEXt":
        return rest
    if kind == b"zTXt":
        packed = rest[1:]  # after the method
    else:
        packed = rest[2:].split(b"\0", 2)[-1]  # after a flag, the method, a language and a title
        if rest.startswith(b"\0"):
            return packed
    try:
        text = zlib.decompressobj().decompress(packed, MAX_FILE_MB * 2**20 + 1)
    except zlib.error:
        raise UserError("it is a damaged PNG, whose graph cannot be unpacked") from None
    if len(text) > MAX_FILE_MB * 2**20:
        raise UserError(f"its graph is above the limit of {MAX_FILE_MB} MB")
    return text


def _graph_in(text: str) -> Graph:
    values = _parse(text)
    if isinstance(values, str):  # some saving nodes encode it twice
        values = _parse(values)
    if not isinstance(values, dict):
        raise UserError(f"it is not a workflow; {_HOW_TO_EXPORT}")
    if isinstance(values.get("nodes"), list):
        raise UserError(f"it is in the editor's own form, which no server runs; {_HOW_TO_EXPORT}")
    body = values.get("prompt")
    if isinstance(body, dict) and "class_type" not in body:  # a whole body for /prompt
        values = body
    if len(values) > MAX_NODES:
        raise UserError(f"it has {len(values)} nodes, which is above the limit of {MAX_NODES}")
    graph = Graph.from_json(values)
    if not graph.nodes:
        raise UserError(f"it has no nodes; {_HOW_TO_EXPORT}")
    return graph


def _parse(text: str) -> Any:
    if not text.strip():
        raise UserError("it is empty")
    try:
        # Not strict, since people break long prompts into lines.
        return json.loads(text, strict=False, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise UserError(f"it is not JSON, at line {error.lineno}: {_cause(error)}") from None
    except UserError:  # which is a ValueError too
        raise
    except (ValueError, RecursionError):
        raise UserError("it is nested too deeply, or has a number that is far too long") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse two nodes with one id. A node copied by hand would silently replace the first."""
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values and isinstance(value, dict) and "class_type" in value:
            raise UserError(f"two of its nodes have the id {key[:40]!r}")
        values[key] = value
    return values


def _cause(error: json.JSONDecodeError) -> str:
    """A JSON error in plain words, for the mistakes that editing and pasting leave."""
    before = error.doc[: error.pos].rstrip()
    after = error.doc[error.pos :].strip()
    if not after or error.msg.startswith("Unterminated"):
        return "it ends too soon"
    if after.startswith("```"):
        return "delete the lines with ```"
    if after.startswith(("//", "/*", "#")):
        return "JSON cannot have comments"
    if before.endswith(",") and after.startswith(("}", "]")):
        return f"delete the comma before the {after[0]}"
    return error.msg
