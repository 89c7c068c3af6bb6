"""Encoding prompts, and noticing what the encoders leave out."""

from collections import OrderedDict
from typing import Any, NamedTuple

import torch

from amco_ray.service.messages import Order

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

    def __init__(self, pipeline: Any) -> None:
        self._pipeline = pipeline
        self._recent: OrderedDict[tuple[object, ...], Encoded] = OrderedDict()

    def encode(self, order: Order) -> Encoded:
        key = (order.prompt, order.negative_prompt, order.guidance_scale > 1)
        self._recent[key] = encoded = self._recent.pop(key, None) or self._encode(*key)
        if len(self._recent) > _KEPT:
            self._recent.popitem(last=False)
        return encoded

    @torch.no_grad()
    def _encode(self, prompt: str, negative_prompt: str, guided: bool) -> Encoded:
        outputs = self._pipeline.encode_prompt(
            prompt=prompt,
            negative_prompt=negative_prompt or None,
            device=self._pipeline.device,
            num_images_per_prompt=1,
            do_classifier_free_guidance=guided,
        )
        tensors = {n: each for n, each in zip(_NAMES, outputs, strict=False) if each is not None}
        cuts = self._cut("prompt", prompt), self._cut("negative prompt", negative_prompt * guided)
        return Encoded(tensors, tuple(filter(None, cuts)))

    def _cut(self, name: str, text: str) -> str | None:
        tokenizer = self._pipeline.tokenizer
        room = tokenizer.model_max_length - tokenizer.num_special_tokens_to_add()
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
