"""The `parameters` text, in which AUTOMATIC1111 and its kin say how a picture was made.

It has a prompt, perhaps a `Negative prompt:`, and a line of settings as `Name: value` pairs.
Anyone may send one, so the time that it takes to read must stay linear in its length.
"""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from amco_ray.errors import UserError

MAX_CHARACTERS = 250_000
# Settings of our own, for what the usual form of the text cannot hold exactly.
EXACT_PROMPT = "Exact prompt"
EXACT_NEGATIVE_PROMPT = "Exact negative prompt"
EXACT_LORAS = "Exact LoRAs"

_NEGATIVE_LABEL = "Negative prompt:"
_LABELS = re.compile(r"(Steps|Negative prompt):", re.IGNORECASE)
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x85\xa0\u2028\u2029\ufeff]")
# Some programs look for labels and pairs even within quotes, so their colons are escaped too.
_ESCAPED_IN_QUOTES = re.compile(
    r"[\x85\xa0\u2028\u2029\ufeff]|(?<=Steps):|(?<=Negative prompt):|:(?= )", re.IGNORECASE
)
_SETTING_NAME = re.compile(r"(\w[\w ./+-]{0,99}):")
_SPACES = re.compile(r"\s*")
_STRING = r'"(?:[^"\\]|\\.)*+"'
_QUOTED = re.compile(_STRING)
_BRACKET_OR_STRING = re.compile(rf'[\[\]{{}}]|{_STRING}|".*')
_COMMON_SETTINGS = {
    "steps",
    "sampler",
    "scheduletype",
    "cfgscale",
    "seed",
    "size",
    "model",
    "clipskip",
}
_NUMBER = r"\s{0,9}([-+]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:e[-+]?\d{1,2})?)\s{0,9}"
# <lora:name>, <lora:name:scale> or <lora:name:text_scale:scale>
_LORA_TAG = re.compile(rf"<(?:lora|lyco):([^:<>]{{1,300}})(?::{_NUMBER}(?::{_NUMBER})?)?>", re.I)

LoraWeights = tuple[str, float, float | None]
"""A LoRA's name, its scale, and its scale for the text encoders if it has one."""


class Parameters(NamedTuple):
    """The three parts of a `parameters` text, as they are written there."""

    prompt: str
    negative_prompt: str
    settings: dict[str, str]


def write_parameters(
    prompt: str, loras: list[LoraWeights], negative_prompt: str, settings: dict[str, str]
) -> str:
    """Write the text for a picture.

    Other programs read it by its lines and labels, so each prompt is shown on one line with no
    label in it. If that changes a prompt, it is also given exactly, in quotes, among the settings.
    """
    shown = shown_prompt(prompt, loras)
    shown_negative = one_line(negative_prompt)
    read_prompt, read_loras = split_lora_tags(shown)
    settings = dict(settings)
    if read_prompt != prompt:
        settings[EXACT_PROMPT] = prompt
    if read_loras != loras:
        settings[EXACT_LORAS] = json.dumps(loras, ensure_ascii=False)
    if shown_negative != negative_prompt:
        settings[EXACT_NEGATIVE_PROMPT] = negative_prompt
    lines = [shown]
    if negative_prompt:
        lines.append(f"{_NEGATIVE_LABEL} {shown_negative}")
    lines.append(
        ", ".join(f"{name}: {_quote_if_needed(value)}" for name, value in settings.items())
    )
    return "\n".join(lines)


def number_text(number: float) -> str:
    """The shortest text that reads back as the very same number."""
    return repr(float(number)).removesuffix(".0")


def one_line(text: str) -> str:
    """The text on one line, and with any label such as `Steps:` broken by a space."""
    return _LABELS.sub(r"\1 :", _UNPRINTABLE.sub(" ", text))


def shown_prompt(prompt: str, loras: list[LoraWeights]) -> str:
    """The prompt as the text shows it: on one line, and with a tag for each LoRA."""
    for name, scale, text_scale in loras:
        weights = [number_text(weight) for weight in (text_scale, scale) if weight is not None]
        prompt += f" <lora:{name}:{':'.join(weights)}>"
    return one_line(prompt)


def split_lora_tags(prompt: str) -> tuple[str, list[LoraWeights]]:
    """The prompt without its LoRA tags, and the LoRAs that they name.

    Tags of any rarer form stay in the prompt, where the service reads them.
    """
    loras: list[LoraWeights] = []
    for name, first_weight, second_weight in _LORA_TAG.findall(prompt):
        if second_weight:
            loras.append((name.strip(), float(second_weight), float(first_weight)))
        else:
            loras.append((name.strip(), float(first_weight or 1), None))
    if loras:
        prompt = _LORA_TAG.sub("", prompt).strip()
    return prompt, loras


def _quote_if_needed(value: str) -> str:
    looks_like_syntax = re.search(r'[,:"]|^[\[{]', value)
    if value and value == one_line(value).strip() and not looks_like_syntax:
        return value
    quoted = json.dumps(value, ensure_ascii=False)
    return _ESCAPED_IN_QUOTES.sub(lambda found: f"\\u{ord(found[0]):04x}", quoted)


def read_parameters(text: str, source: str) -> Parameters:
    """Split a text into its parts, any of which may be missing.

    Raises UserError, which calls the text `source`, if it is too long.
    """
    if len(text) > MAX_CHARACTERS:
        raise UserError(
            f"{source} has {len(text)} characters of text, above the limit of {MAX_CHARACTERS}"
        )
    lines = _split_lines(text)
    settings_start = _first_line_of_settings(lines)
    settings: dict[str, str] = {}
    for line in lines[settings_start:]:
        for name, value in _read_pairs(line):
            settings.setdefault(name, value)
    negative_start = _first_line_of_negative_prompt(lines[:settings_start])
    negative_prompt = "\n".join(lines[negative_start:settings_start]).lstrip()
    return Parameters(
        prompt="\n".join(lines[:negative_start]),
        negative_prompt=negative_prompt.removeprefix(_NEGATIVE_LABEL).removeprefix(" "),
        settings=settings,
    )


def bare_name(name: str) -> str:
    """A setting's name without case or spacing, since Civitai spells `CFG scale` as `cfgScale`."""
    return name.lower().replace(" ", "").replace("_", "")


def whole_characters(text: str) -> str:
    """Replace each half of a surrogate pair, which JSON can spell but UTF-8 cannot encode."""
    return text.encode(errors="replace").decode()


def _split_lines(text: str) -> list[str]:
    """The text's lines, with the harm undone that copying it from a web page can do."""
    text = re.sub(r"\r\n?", "\n", whole_characters(text)).lstrip("\ufeff\n").rstrip()
    text = text.replace("\xa0", " ")
    if "\n" not in text:  # the lines may have been run together, so break them before the labels
        text = re.sub(rf"(?<=.)(?={_NEGATIVE_LABEL}|(?<!Hires )Steps: \d)", "\n", text, count=2)
    return text.split("\n")


def _first_line_of_negative_prompt(lines: list[str]) -> int:
    """The index of the line with the label, or `len(lines)` if there is none."""
    for index, line in enumerate(lines):
        if line.lstrip().startswith(_NEGATIVE_LABEL):
            return index
    return len(lines)


def _first_line_of_settings(lines: list[str]) -> int:
    """The index of the line where the settings begin, or `len(lines)` if there are none.

    It is usually the last line, but extensions add lines, and web pages wrap or reorder them.
    Of the lines that look most like the start of the settings, the last is taken.
    """
    start = len(lines)
    best_score = 0
    for index, line in enumerate(lines):
        score = _settings_score(line)
        if score and score >= best_score:
            start = index
            best_score = score
    # A page may list one setting to a line, and then the lines above may be settings too.
    if best_score and len(list(_read_pairs(lines[start]))) == 1:
        while start and _starts_with_common_setting(lines[start - 1]):
            start -= 1
    return start


def _settings_score(line: str) -> int:
    """How much a line looks like the start of the settings, from 0 (not at all) to 3."""
    if not _SETTING_NAME.match(line.lstrip()):
        return 0
    names = [bare_name(name) for name, _ in _read_pairs(line)]
    if names[0] == "negativeprompt":
        return 0
    if names[0] == "steps":
        return 3
    if len(_COMMON_SETTINGS.intersection(names)) > 1:
        return 2
    return 1 if names[0] in _COMMON_SETTINGS else 0


def _starts_with_common_setting(line: str) -> bool:
    name = _SETTING_NAME.match(line.lstrip())
    return name is not None and bare_name(name[1]) in _COMMON_SETTINGS


def _read_pairs(line: str) -> Iterator[tuple[str, str]]:
    """Yield the line's `Name: value` pairs. Anything else between its commas is skipped."""
    position = 0
    while position < len(line):
        position = _skip_spaces(line, position)
        if name := _SETTING_NAME.match(line, position):
            value, position = _read_value(line, _skip_spaces(line, name.end()))
            yield name[1].strip(), value
        position = _next_comma(line, position) + 1


def _read_value(line: str, start: int) -> tuple[str, int]:
    """The value that begins at `start`, and the position at which it ends."""
    if quoted := _QUOTED.match(line, start):
        with contextlib.suppress(ValueError):
            return whole_characters(json.loads(quoted[0], strict=False)), quoted.end()
        return quoted[0][1:-1], quoted.end()
    end = start
    if line.startswith(("[", "{"), start):  # Civitai and some extensions write JSON unquoted
        end = _end_of_json(line, start)
    end = _next_comma(line, end)
    return line[start:end].strip(), end


def _end_of_json(line: str, start: int) -> int:
    """The position past the partner of the bracket at `start`, or else past the last token."""
    end = start
    depth = 0
    for token in _BRACKET_OR_STRING.finditer(line, start):
        end = token.end()
        if token[0] in ("[", "{"):
            depth += 1
        elif token[0] in ("]", "}"):
            depth -= 1
        if depth == 0:
            break
    return end


def _skip_spaces(line: str, position: int) -> int:
    spaces = _SPACES.match(line, position)
    return spaces.end() if spaces else position


def _next_comma(line: str, position: int) -> int:
    comma = line.find(",", position)
    return len(line) if comma < 0 else comma
