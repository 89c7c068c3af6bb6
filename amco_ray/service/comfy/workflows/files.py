"""Reading a saved workflow's graph, from JSON or from a PNG that ComfyUI made."""

import codecs
import contextlib
import io
import json
from pathlib import Path
from typing import Any

from PIL.PngImagePlugin import PngImageFile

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
    """Raises UserError. Callers see the message, so it does not say where the file is."""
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
    try:
        picture = PngImageFile(io.BytesIO(data))
        # Only `text` has the chunks after the pixels, and it decodes those to get there.
        chunks = picture.info if "prompt" in picture.info else picture.text
    except Exception as error:  # Pillow raises many kinds
        raise UserError(f"it is a damaged PNG ({error})") from None
    if "prompt" not in chunks:
        if "workflow" in chunks:
            raise UserError(f"it holds only the editor's own form; {_HOW_TO_EXPORT}")
        raise UserError(
            "it holds no graph; ComfyUI did not make it, or a website or an editor has removed that"
        )
    text = str(chunks["prompt"])
    with contextlib.suppress(UnicodeError):  # some tools write UTF-8 into the Latin-1 chunk
        text = text.encode("latin-1").decode()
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
        return json.loads(text, strict=False)  # people break long prompts into lines
    except json.JSONDecodeError as error:
        raise UserError(f"it is not JSON, at line {error.lineno}: {error.msg}") from None
    except (ValueError, RecursionError):
        raise UserError("it is nested too deeply, or has a number that is far too long") from None
