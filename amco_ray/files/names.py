"""Matching the names that people type, whatever their case, spaces and hyphens."""

import difflib
import re
from collections.abc import Iterable
from typing import Any


def plain_name(name: object) -> str:
    """The name in lower case with underscores, so that `Deadline-S` becomes `deadline_s`."""
    return re.sub(r"[\W_]+", "_", str(name).lower()).strip("_")


def as_choice(value: Any, choices: Iterable[Any]) -> Any:
    """The choice that a typed value stands for, or else the value as it is."""
    if not isinstance(value, str):
        return value
    return next((choice for choice in choices if plain_name(choice) == plain_name(value)), value)


def nearest(word: str, choices: Iterable[str]) -> str:
    """A hint for an error message, which names the choice that is most like the word."""
    (closest,) = difflib.get_close_matches(word, list(choices), n=1, cutoff=0)
    return f"did you mean {closest!r}?"
