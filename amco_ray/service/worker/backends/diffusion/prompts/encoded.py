"""A request's prompts, encoded for each step."""

from collections.abc import Callable
from typing import NamedTuple

from amco_ray.prompts.embedding_names import escape_mentions
from amco_ray.prompts.schedule import PromptSchedule, Step, may_change
from amco_ray.service.worker.backends.diffusion.prompts.text_encoders import (
    Conditioning,
    PromptSpec,
    TextEncoders,
)

# Over all the wordings of one prompt in one pass. It bounds the time and memory that they take.
_MAX_ENCODED_LENGTH = 128 * 77
_CHARACTERS_PER_TOKEN = 8  # at the most: brackets make no tokens, but take time to read


class StepConditioning(NamedTuple):
    """What the denoiser is conditioned on at one step."""

    positive: Conditioning
    negative: Conditioning | None
    """None without guidance. Its length may differ from the positive's."""


class _Wording(NamedTuple):
    """One of the texts that a prompt has at some step, encoded."""

    conditioning: Conditioning
    length: int


class Wordings:
    """The texts that one prompt has over the steps, each encoded once."""

    def __init__(self, encoders: TextEncoders, spec: PromptSpec) -> None:
        self._encoders = encoders
        self._spec = spec
        self._text = escape_mentions(spec.written, spec.embeddings)
        self.changes = not spec.plain and may_change(self._text)
        self._schedule = PromptSchedule(self._text) if self.changes else None
        self._encoded: dict[str, _Wording] = {}
        self.warnings: dict[str, str] = {}
        """One for each topic, since every wording would say much the same."""

    @property
    def nbytes(self) -> int:
        return sum(wording.conditioning.nbytes for wording in self._encoded.values())

    def for_pass(
        self, steps: int, first_pass_steps: int | None, on_wording: Callable[[], None]
    ) -> list[Conditioning]:
        """Each step's conditioning. If the words change, `on_wording` follows each wording."""
        if self._schedule is None:
            return [self._encode(self._text).conditioning] * steps
        in_pass: dict[str, Conditioning] = {}
        encoded_length = 0
        ran_out = False
        conditionings: list[Conditioning] = []
        for number in range(1, steps + 1):
            text = self._schedule.text_at(Step(number, steps, first_pass_steps))
            if text not in in_pass and encoded_length < _MAX_ENCODED_LENGTH:
                wording = self._encode(text)
                in_pass[text] = wording.conditioning
                encoded_length += max(wording.length, len(text) // _CHARACTERS_PER_TOKEN)
                on_wording()
            if text in in_pass:
                conditionings.append(in_pass[text])
            else:
                ran_out = True
                conditionings.append(conditionings[-1])
        if ran_out:
            self.warnings["wordings"] = (
                f"The {self._spec.label} changes too often for its length. Only its first "
                f"{len(in_pass)} wordings are used: a step with another keeps the one before."
            )
        return conditionings

    def _encode(self, text: str) -> _Wording:
        if text not in self._encoded:
            tokenized = self._encoders.tokenize(text, self._spec)
            conditioning = self._encoders.encode(tokenized, self._spec)
            self._encoded[text] = _Wording(conditioning, tokenized.length)
            self.warnings = tokenized.warnings | self.warnings
        return self._encoded[text]


class EncodedPrompt:
    """A prompt and its negative prompt, for one image.

    It encodes a whole pass when it is first asked for a step of it, so the LoRAs that it was made
    for must be active then.
    """

    def __init__(
        self,
        positive: Wordings,
        negative: Wordings | None,
        zero_negative: bool,
        warnings: list[str],
    ) -> None:
        """With `zero_negative`, zeros stand for the negative prompt."""
        self._positive = positive
        self._negative = negative
        self._zero_negative = zero_negative
        self._request_warnings = warnings
        self._sides = [positive] if negative is None else [positive, negative]
        self._changes = any(side.changes for side in self._sides)
        self._passes: dict[tuple[int, int | None], list[StepConditioning]] = {}
        # By the identities of the two sides, so that equal steps get the very same object.
        self._pairs: dict[tuple[int, int], StepConditioning] = {}

    @property
    def warnings(self) -> tuple[str, ...]:
        from_texts = [warning for side in self._sides for warning in side.warnings.values()]
        return (*self._request_warnings, *from_texts)

    @property
    def nbytes(self) -> int:
        return sum(side.nbytes for side in self._sides) * (2 if self._zero_negative else 1)

    def at_step(
        self, step: int, steps: int, first_pass_steps: int | None = None
    ) -> StepConditioning:
        """`step` counts from 0, of `steps` in this pass.

        `first_pass_steps` is given only in the second pass of hires fix. Steps with the same words
        get the very same object.
        """
        conditionings = self.for_pass(steps, first_pass_steps)
        return conditionings[min(step, len(conditionings) - 1)]

    def for_pass(
        self,
        steps: int,
        first_pass_steps: int | None,
        on_wording: Callable[[], None] = lambda: None,
    ) -> list[StepConditioning]:
        """Each step's conditioning, or just one if no word changes."""
        key = (max(steps, 1), first_pass_steps) if self._changes else (1, None)
        if key not in self._passes:
            self._passes[key] = self._encode_pass(*key, on_wording)
        return self._passes[key]

    def _encode_pass(
        self, steps: int, first_pass_steps: int | None, on_wording: Callable[[], None]
    ) -> list[StepConditioning]:
        positives = self._positive.for_pass(steps, first_pass_steps, on_wording)
        if self._negative is None:
            return [self._pair(positive, None) for positive in positives]
        negatives = self._negative.for_pass(steps, first_pass_steps, on_wording)
        return list(map(self._pair, positives, negatives))

    def _pair(self, positive: Conditioning, negative: Conditioning | None) -> StepConditioning:
        key = (id(positive), id(negative))
        if key not in self._pairs:
            negative = positive.zeros() if self._zero_negative else negative
            self._pairs[key] = StepConditioning(positive, negative)
        return self._pairs[key]
