"""Encoding prompts, and noticing what the encoders leave out."""

import inspect
from collections import OrderedDict
from typing import Any, NamedTuple

import torch

from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker.library.families import Family

_KEPT = 32
_QUOTED = 40  # characters, on each side of a cut
_NAMES = (
    "prompt_embeds",
    "negative_prompt_embeds",
    "pooled_prompt_embeds",
    "negative_pooled_prompt_embeds",
)


class Encoded(NamedTuple):
    tensors: dict[str, torch.Tensor]
    warnings: tuple[str, ...]

    def arguments(self, images: int) -> dict[str, torch.Tensor]:
        return {name: torch.cat([tensor] * images) for name, tensor in self.tensors.items()}


class Prompts:
    """Each is encoded once, however many images and batches use it."""

    def __init__(self, pipeline: Any, family: Family) -> None:
        self._pipeline, self._family = pipeline, family
        self._recent: OrderedDict[tuple[object, ...], Encoded] = OrderedDict()

    def encode(self, request: DrawRequest, loras: tuple[object, ...]) -> Encoded:
        """`loras` names those in use, since they can change the text encoders."""
        guided = request.guidance_scale > 1 and not self._family.embedded_guidance
        asked = (request.prompt, request.negative_prompt, guided)
        encoded = self._recent.pop((*asked, loras), None) or self._encode(*asked)
        self._recent[*asked, loras] = encoded
        if len(self._recent) > _KEPT:
            self._recent.popitem(last=False)
        return encoded

    @torch.no_grad()
    def _encode(self, prompt: str, negative_prompt: str, guided: bool) -> Encoded:
        encode = self._pipeline.encode_prompt
        taken = inspect.signature(encode).parameters
        arguments = {
            "prompt": prompt,
            "prompt_2": None,
            "prompt_3": None,
            "negative_prompt": negative_prompt or None,
            "device": self._pipeline.device,
            "num_images_per_prompt": 1,
            "do_classifier_free_guidance": guided,
        }
        outputs = encode(**{name: value for name, value in arguments.items() if name in taken})
        names = _NAMES[::2] if self._family.embedded_guidance else _NAMES
        tensors = {n: each for n, each in zip(names, outputs, strict=False) if each is not None}
        cuts = self._cut("prompt", prompt), self._cut("negative prompt", negative_prompt * guided)
        return Encoded(tensors, tuple(filter(None, cuts)))

    def _cut(self, name: str, text: str) -> str | None:
        """By the encoder that reads the most, which is the last."""
        names = ("tokenizer_3", "tokenizer_2", "tokenizer")
        tokenizer = next(filter(None, (getattr(self._pipeline, each, None) for each in names)))
        is_clip = type(tokenizer).__name__.startswith("CLIP")
        room = tokenizer.model_max_length if is_clip else self._family.long_prompt_tokens
        room -= tokenizer.num_special_tokens_to_add()
        tokens = tokenizer(
            text, add_special_tokens=False, return_offsets_mapping=True, verbose=False
        )
        if len(spans := tokens["offset_mapping"]) <= room:
            return None
        at = spans[room][0]
        return (
            f"The model reads {room} of the {name}'s {len(spans)} tokens. It was cut at character "
            f'{at}, after "{text[:at].rstrip()[-_QUOTED:]}" and before "{text[at:][:_QUOTED]}".'
        )
