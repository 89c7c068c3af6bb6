"""Parsing YAML as people type it, with errors that say which line to mend, and how."""

import re
import textwrap
from typing import Any

import yaml

from amco_ray.errors import UserError
from amco_ray.files.names import plain_name
from amco_ray.files.text import UNDECODABLE


class _Loader(yaml.SafeLoader):
    """A YAML loader that refuses what the usual one would misread silently."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if plain_name(key.value) in seen:
                raise _problem(key, f"{key.value!r} is given twice")
            seen.add(plain_name(key.value))
        return super().construct_mapping(node, deep)

    def construct_scalar(self, node: Any) -> Any:
        if UNDECODABLE in node.value:
            raise _problem(node, "this is not UTF-8 text; save the file as UTF-8")
        if re.fullmatch(r"-?\d+,\d+", node.value):
            raise _problem(node, f"write {node.value} with a decimal point, or as a list in [ ]")
        return super().construct_scalar(node)

    def construct_whole_number(self, node: yaml.ScalarNode) -> int | str:
        """Read decimal digits only. YAML 1.1 would read 010 as eight, and 1:30 as ninety."""
        return int(node.value) if re.fullmatch(r"[-+]?\d+(_\d+)*", node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)

# The quotes, spaces and minus sign of word processors become plain ones.
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u2018\u2019\u00a0\u202f\u2212", "\"\"''  -", "\u200b")
_TAB_WIDTH = 4  # columns
_INDENT = re.compile(r"^[ \t]*(-[ \t]+)*")
_NOT_A_KEY = "expected 'key: value', with a space after the colon"
# Patterns for PyYAML's own messages.
_LAYOUT_PROBLEMS = r"expected <block end>|expected '<document start>'|.* are not allowed here"
_SYMBOL_PROBLEMS = r"cannot start any token|alias|anchor|\btag\b|block scalar|block node|directive"


def _problem(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def parse_yaml(text: str, source: object) -> Any:
    """The text's one document. YAML forbids indenting with tabs, but here they are allowed."""
    text = text.translate(_TYPOGRAPHY)
    expanded = _expand_tabs(text, _TAB_WIDTH)
    try:
        documents = [value for value in yaml.load_all(expanded, _Loader) if value is not None]
    except yaml.MarkedYAMLError as error:
        line, problem = _explain(error, text)
        raise UserError(f"{source}, line {line + 1}: {problem}") from None
    except yaml.reader.ReaderError as error:
        line = expanded.count("\n", 0, error.position)
        problem = f"this line has the invisible character U+{error.character:04X}; delete it"
        raise UserError(f"{source}, line {line + 1}: {problem}") from None
    if (tab_line := _ambiguous_tab_line(text)) is not None:
        raise UserError(
            f"{source}, line {tab_line + 1}: this line has a tab where others have spaces, so what "
            "it belongs under depends on a tab's width; indent with spaces only"
        )
    if len(documents) > 1:
        raise UserError(f"{source} holds {len(documents)} YAML documents; keep one")
    return documents[0] if documents else None


# Below, lines are counted from 0, as PyYAML counts them.


def _expand_tabs(text: str, width: int) -> str:
    return textwrap.dedent(text.expandtabs(width))


def _indents(text: str) -> dict[int, str]:
    """The indentation, with any list dashes, of each line that is not blank or a comment."""
    return {
        number: line[: len(line) - len(_INDENT.sub("", line))]
        for number, line in enumerate(text.splitlines())
        if line.strip() and not line.lstrip().startswith("#")
    }


def _tab_lines(text: str) -> list[int]:
    return [number for number, indent in _indents(text).items() if "\t" in indent]


def _ambiguous_tab_line(text: str) -> int | None:
    """A line with a tab that an editor with another tab width would show under another parent.

    A width at which the text is not YAML at all, or at which a key loses its value, cannot be the
    one that its author saw.
    """
    tab_lines = _tab_lines(text)
    if not tab_lines:
        return None
    other_widths = [8]
    # Where every indent starts with a tab, one more tab means deeper, even below a "- ".
    if any(indent.startswith(" ") for indent in _indents(text).values()):
        other_widths += [2, 3]
    events = list(yaml.parse(_expand_tabs(text, _TAB_WIDTH), _Loader))
    for width in other_widths:
        try:
            other_events = list(yaml.parse(_expand_tabs(text, width), _Loader))
        except yaml.YAMLError:
            continue
        if _has_empty_value(other_events) and not _has_empty_value(events):
            continue
        for event, other in zip(events, other_events, strict=False):
            if _meaning(event) != _meaning(other):
                assert event.end_mark and other.end_mark
                differs_at = max(event.end_mark.line, other.end_mark.line)
                return max((line for line in tab_lines if line <= differs_at), default=tab_lines[0])
    return None


def _has_empty_value(events: list[yaml.Event]) -> bool:
    return any(isinstance(event, yaml.ScalarEvent) and not event.value for event in events)


def _meaning(event: yaml.Event) -> tuple[type, list[str]]:
    """What a parser's event says, apart from the width of any white space within a value."""
    return type(event), getattr(event, "value", "").split()


def _explain(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    """The line to mend, and what is wrong with it. PyYAML's own words speak of its tokens."""
    assert error.problem_mark
    problem = error.problem or ""
    context = error.context or ""
    line = min(error.problem_mark.line, len(text.splitlines()) - 1)
    context_line = error.context_mark.line if error.context_mark else line

    if type(error) is yaml.MarkedYAMLError:  # from `_Loader`, and plain already
        return line, problem
    if context == "while scanning a quoted scalar":
        return context_line, "a quote opens here and is never closed"
    if context == "while scanning a double-quoted scalar":
        return line, "a backslash is special within \"…\"; use '…' instead, or write it twice"
    if context in ("while parsing a flow sequence", "while parsing a flow mapping"):
        bracket = "[" if context.endswith("sequence") else "{"
        return line, f"the {bracket} on line {context_line + 1} is not closed, or lacks a comma"
    if context == "while parsing a flow node":
        return line, "a [ or { is not closed, or a value within it is missing"
    if context == "while scanning a simple key":
        return context_line, _NOT_A_KEY
    if problem == "found unhashable key":
        return line, "a key cannot be in { } or [ ]; fill in any {{ template }}, or quote the value"
    if re.match(_LAYOUT_PROBLEMS, problem):
        return _explain_layout(error, text)
    if re.search(_SYMBOL_PROBLEMS, f"{context} {problem}"):
        return line, "a value starts with a symbol that is special in YAML; put the value in quotes"
    return line, problem


def _explain_layout(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    """Explain a key, a list item or other text that stands where none can."""
    assert error.problem_mark
    lines = _expand_tabs(text, _TAB_WIDTH).splitlines()
    line = min(error.problem_mark.line, len(lines) - 1)  # it may point past the end
    before_problem = _INDENT.sub("", lines[line][: error.problem_mark.column])
    previous_line = max((number for number in _indents(text) if number < line), default=line)

    if error.problem == "mapping values are not allowed here":
        if re.search(r":\s", before_problem) or previous_line == line:
            return line, "this value has a colon in it; put it in quotes, or one key on each line"
        # Otherwise this line's key was read as more of the text on the line before.
        has_key_or_dash = re.search(r":(\s|$)|^ *- ", lines[previous_line])
        if not has_key_or_dash:
            return previous_line, _NOT_A_KEY
    elif before_problem and error.problem == "sequence entries are not allowed here":
        return line, "a list cannot start after its key; start it on the next line, or use [a, b]"
    elif before_problem:
        return line, "there is text after a closing quote or bracket; check that they pair up"

    block_line = error.context_mark.line if error.context_mark else previous_line
    return _explain_indentation(line, block_line, text)


def _explain_indentation(line: int, block_line: int, text: str) -> tuple[int, str]:
    """`line` does not fit in the block that starts at `block_line`."""
    remedy = "so that keys of one level start in one column, and to the right of their item's '- '"
    tab_lines = [number for number in _tab_lines(text) if block_line <= number <= line]
    if not tab_lines:
        return line, f"this line does not line up with those above; indent it {remedy}"
    misfit = "does not line up" if tab_lines[-1] == line else f"line {line + 1} does not line up"
    return tab_lines[-1], f"this line has a tab, and {misfit}; indent with spaces only, {remedy}"
