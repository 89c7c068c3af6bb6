"""JSON that comes as Python writes it, and leaves as a browser can read it.

ComfyUI writes NaN, also into the graphs in its pictures. One of those in a history would keep the
editor from reading any of it.
"""

import json
import math
from typing import Any


def read_json(data: bytes | str) -> Any:
    """Parse JSON, with None for each number that is not finite. Raises ValueError."""
    try:
        return json.loads(data, parse_constant=lambda name: None, parse_float=_finite_or_none)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def write_json(value: object) -> bytes:
    """Write JSON in ASCII, whose escapes can hold any text, even half a surrogate pair."""
    return json.dumps(value, separators=(",", ":")).encode()


def _finite_or_none(text: str) -> float | None:
    return number if math.isfinite(number := float(text)) else None
