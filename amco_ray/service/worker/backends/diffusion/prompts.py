"""Encoding prompts, and noticing what the encoders leave out."""

import inspect
from collections import OrderedDict
from typing import Any, NamedTuple

import torch

from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker.library.families import ModelFamily

_CACHED_PROMPTS = 32
_QUOTED_CHARACTERS = 40  # on each side of a cut
# What a pipeline's `encode_prompt` returns, in order, under the names that the pipeline takes.
_OUTPUT_NAMES = (
    "prompt_embeds",
    "negative_prompt_embeds",
    "pooled_prompt_embeds",
    "negative_pooled_prompt_embeds",
)
_OUTPUT_NAMES_WITHOUT_NEGATIVE = ("prompt_embeds", "pooled_prompt_embeds")


class EncodedPrompt(NamedTuple):
    """The embeddings of a prompt and its negative prompt, for one image."""

    tensors: dict[str, torch.Tensor]
    warnings: tuple[str, ...]

    def pipeline_arguments(self, images: int) -> dict[str, torch.Tensor]:
        return {name: torch.cat([tensor] * images) for name, tensor in self.tensors.items()}


class PromptEncoder:
    """A pipeline's text encoders, with a cache, so that a prompt's batches encode it only once."""

    def __init__(self, pipeline: Any, family: ModelFamily) -> None:
        self._pipeline = pipeline
        self._family = family
        self._cache: OrderedDict[tuple[object, ...], EncodedPrompt] = OrderedDict()

    def encode(self, request: DrawRequest, loras_key: tuple[object, ...]) -> EncodedPrompt:
        """`loras_key` stands for the LoRAs in use, since they can change the text encoders."""
        guided = request.guidance_scale > 1 and not self._family.embedded_guidance
        key = (request.prompt, request.negative_prompt, guided, loras_key)
        if key not in self._cache:
            self._cache[key] = EncodedPrompt(
                tensors=self._run_encoders(request, guided),
                warnings=self._truncation_warnings(request, guided),
            )
        self._cache.move_to_end(key)
        if len(self._cache) > _CACHED_PROMPTS:
            self._cache.popitem(last=False)
        return self._cache[key]

    @torch.no_grad()
    def _run_encoders(self, request: DrawRequest, guided: bool) -> dict[str, torch.Tensor]:
        arguments = {
            "prompt": request.prompt,
            "prompt_2": None,
            "prompt_3": None,
            "negative_prompt": request.negative_prompt or None,
            "device": self._pipeline.device,
            "num_images_per_prompt": 1,
            "do_classifier_free_guidance": guided,
        }
        accepted = inspect.signature(self._pipeline.encode_prompt).parameters
        outputs = self._pipeline.encode_prompt(
            **{name: value for name, value in arguments.items() if name in accepted}
        )
        names = _OUTPUT_NAMES_WITHOUT_NEGATIVE if self._family.embedded_guidance else _OUTPUT_NAMES
        return {
            name: tensor for name, tensor in zip(names, outputs, strict=False) if tensor is not None
        }

    def _truncation_warnings(self, request: DrawRequest, guided: bool) -> tuple[str, ...]:
        warnings = [self._truncation_warning("prompt", request.prompt)]
        if guided:
            warnings.append(self._truncation_warning("negative prompt", request.negative_prompt))
        return tuple(warning for warning in warnings if warning)

    def _truncation_warning(self, label: str, text: str) -> str | None:
        tokenizer = self._longest_tokenizer()
        is_clip = type(tokenizer).__name__.startswith("CLIP")
        max_tokens = tokenizer.model_max_length if is_clip else self._family.long_prompt_tokens
        max_tokens -= tokenizer.num_special_tokens_to_add()
        tokens = tokenizer(
            text, add_special_tokens=False, return_offsets_mapping=True, verbose=False
        )
        spans = tokens["offset_mapping"]
        if len(spans) <= max_tokens:
            return None
        cut_at = spans[max_tokens][0]
        last_read = text[:cut_at].rstrip()[-_QUOTED_CHARACTERS:]
        first_unread = text[cut_at:][:_QUOTED_CHARACTERS]
        return (
            f"The model reads {max_tokens} of the {label}'s {len(spans)} tokens. It was cut at "
            f'character {cut_at}, after "{last_read}" and before "{first_unread}".'
        )

    def _longest_tokenizer(self) -> Any:
        """That of the encoder that reads the most, which is the pipeline's last."""
        for name in ("tokenizer_3", "tokenizer_2"):
            if tokenizer := getattr(self._pipeline, name, None):
                return tokenizer
        return self._pipeline.tokenizer
