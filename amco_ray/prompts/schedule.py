"""Words that change with the step: `[from:to:when]`, `[to:when]`, `[from::when]` and `[a|b]`.

As in AUTOMATIC1111, these are settled first, and each step's text is then read for its weights.
"""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from lark import Lark, Token, Transformer
from lark.lark import PostLex

# It accepts every text, once brackets without a partner have been marked as TEXT. Which kind a
# pair of square brackets is shows only at its end, so `_Builder.square` tells them apart.
_GRAMMAR = r"""
start: _phrases
round: OPEN_ROUND _phrases CLOSE_ROUND
square: OPEN_SQUARE _phrases CLOSE_SQUARE
_phrases: phrase (SEPARATOR phrase)*
phrase: (TEXT | round | square)*

OPEN_ROUND: "("
CLOSE_ROUND: ")"
OPEN_SQUARE: "["
CLOSE_SQUARE: "]"
SEPARATOR: ":" | "|"
TEXT: /(?:[^\\()\[\]:|]|\\.?)+/s
"""
_OPENER_OF = {"CLOSE_ROUND": "OPEN_ROUND", "CLOSE_SQUARE": "OPEN_SQUARE"}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


class Step(NamedTuple):
    """One step of a pass of the sampler."""

    number: int
    """From 1."""
    steps: int
    """In this pass."""
    first_pass_steps: int | None = None
    """Only in the second pass of hires fix."""


_Node: TypeAlias = "str | list[_Node] | _Switch | _Alternation"


@dataclass(frozen=True, eq=False)
class _Switch:
    """`[before:after:when]`."""

    before: _Node
    after: _Node
    when: float
    is_fraction: bool
    """`when` was written with a point, and so counts passes and not steps."""

    def choose(self, step: Step) -> _Node:
        if self.is_fraction:
            passes_done = 0 if step.first_pass_steps is None else 1
            last_step_before = (self.when - passes_done) * step.steps
        else:
            last_step_before = self.when - (step.first_pass_steps or 0)
        return self.before if step.number <= last_step_before else self.after


@dataclass(frozen=True, eq=False)
class _Alternation:
    """`[first|second|third]`."""

    options: list[_Node]

    def choose(self, step: Step) -> _Node:
        return self.options[(step.number - 1) % len(self.options)]


class PromptSchedule:
    """A prompt whose text may depend on the step."""

    def __init__(self, text: str) -> None:
        self._root: Any = _parser().parse(text) if may_change(text) else text

    def text_at(self, step: Step) -> str:
        """The prompt's text at that step, which still has its weights and escapes."""
        pieces = []
        pending: list[_Node] = [self._root]  # a stack, since brackets may nest to any depth
        while pending:
            node = pending.pop()
            if isinstance(node, str):
                pieces.append(node)
            elif isinstance(node, list):
                pending.extend(reversed(node))
            else:
                pending.append(node.choose(step))
        return "".join(pieces)


def may_change(text: str) -> bool:
    """A quick test, which is False only for a prompt that is the same at every step."""
    return "[" in text and (":" in text or "|" in text)


class _UnpairedBracketsAsText(PostLex):
    """A lexer pass that marks unpaired brackets as text, and any pair that has one inside it."""

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        tokens = list(stream)
        paired: set[int] = set()
        open_positions: list[int] = []
        for position, token in enumerate(tokens):
            if token.type in _OPENER_OF.values():
                open_positions.append(position)
            elif token.type in _OPENER_OF:
                if open_positions and tokens[open_positions[-1]].type == _OPENER_OF[token.type]:
                    paired.update((open_positions.pop(), position))
                else:
                    open_positions.clear()
        for position, token in enumerate(tokens):
            keeps_type = token.type == "SEPARATOR" or position in paired
            yield token if keeps_type else token.update(type="TEXT")


class _Builder(Transformer):
    """Makes each rule's node as the parser reduces it, so that nothing recurses."""

    def start(self, children: list[_Node]) -> _Node:
        return children

    phrase = round = start

    def square(self, children: list[Any]) -> _Node:
        phrases = children[1:-1:2]
        separators = "".join(children[2:-1:2])
        if set(separators) == {"|"}:
            return _Alternation(phrases)
        if separators in (":", "::") and (when := _number_in(phrases[-1])):
            before = phrases[0] if separators == "::" else ""
            return _Switch(before, phrases[-2], float(when), is_fraction="." in when)
        return children


def _number_in(phrase: list[_Node]) -> str | None:
    """The number as it is written, if the phrase is nothing else."""
    if len(phrase) != 1 or not isinstance(phrase[0], str):
        return None
    number = phrase[0].strip()
    return number if _NUMBER.fullmatch(number) else None


@functools.cache
def _parser() -> Lark:
    return Lark(
        _GRAMMAR,
        parser="lalr",
        lexer="basic",
        postlex=_UnpairedBracketsAsText(),
        transformer=_Builder(),
    )
