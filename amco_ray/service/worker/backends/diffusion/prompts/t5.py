"""The T5 text encoder of SD3 and Flux."""

from typing import Any, NamedTuple

import torch

from amco_ray.prompts.weights import Fragment
from amco_ray.service.worker.backends.diffusion.prompts.emphasis import emphasize


class T5Tokens(NamedTuple):
    """A text as T5 reads it, cut or padded to the encoder's fixed length."""

    text: str
    ids: list[int]
    weights: list[float]


class T5Encoder:
    """A T5 encoder and its tokenizer. It reads a text whole, so `BREAK` is only a space."""

    def __init__(self, tokenizer: Any, model: Any, length: int, device: str) -> None:
        self.tokenizer = tokenizer
        self._model = model
        self._device = device
        self._length = length
        self.max_tokens: int = length - tokenizer.num_special_tokens_to_add()

    def tokenize(self, sections: list[list[Fragment]]) -> T5Tokens:
        fragments = list(sections[0])
        for section in sections[1:]:
            fragments += [Fragment(" "), *section]
        # T5 marks where words begin, so fragments tokenized one by one would gain false spaces.
        text = "".join(fragment.text for fragment in fragments)
        tokens = self.tokenizer(
            text,
            padding="max_length",
            max_length=self._length,
            truncation=True,
            return_offsets_mapping=True,
        )
        character_weights = [weight for piece, weight in fragments for _ in piece]
        # By its last character, since a token's span may begin with the space before its word.
        weights = [
            character_weights[end - 1] if end else 1.0 for _, end in tokens["offset_mapping"]
        ]
        return T5Tokens(text, tokens["input_ids"], weights)

    def encode(self, tokens: T5Tokens) -> torch.Tensor:
        """[1, length, width]."""
        ids = torch.tensor([tokens.ids], device=self._device)
        states = self._model(ids)[0].to(self._model.dtype)
        return emphasize(states[0], tokens.weights)[None]
