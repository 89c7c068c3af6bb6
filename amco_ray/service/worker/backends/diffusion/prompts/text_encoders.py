"""How each family of models combines its text encoders."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from amco_ray.prompts.chunks import Chunk
from amco_ray.prompts.weights import MAX_WEIGHT, Fragment, WeightedText, parse_weights
from amco_ray.service.worker.backends.diffusion.prompts.clip import ClipEncoder, Vectors
from amco_ray.service.worker.backends.diffusion.prompts.embeddings import Embedding
from amco_ray.service.worker.backends.diffusion.prompts.emphasis import emphasize
from amco_ray.service.worker.backends.diffusion.prompts.t5 import T5Encoder, T5Tokens
from amco_ray.service.worker.library.families import ModelFamily

_MAX_CLIP_LENGTH = 32 * 77  # of all a text's chunks. The denoiser attends to them at every step.
_QUOTED_CHARACTERS = 40  # on each side of a cut


class Conditioning(NamedTuple):
    """One text, as the denoiser takes it."""

    tokens: torch.Tensor
    """[1, length, width], as a pipeline's `prompt_embeds`."""
    pooled: torch.Tensor | None
    """[1, width], for SDXL, SD3 and Flux."""

    @property
    def nbytes(self) -> int:
        return self.tokens.nbytes + (0 if self.pooled is None else self.pooled.nbytes)

    def zeros(self) -> "Conditioning":
        pooled = None if self.pooled is None else torch.zeros_like(self.pooled)
        return Conditioning(torch.zeros_like(self.tokens), pooled)


class PromptSpec(NamedTuple):
    """One of a request's two prompts, and how it is to be read."""

    label: str
    """What warnings call it."""
    written: str
    """The prompt as the request has it."""
    plain: bool
    clip_skip: int | None
    embeddings: Mapping[str, Embedding]

    def vectors_for(self, clip_index: int) -> Vectors:
        return {name: embedding[clip_index] for name, embedding in self.embeddings.items()}


class TokenizedText(NamedTuple):
    """One step's text, ready for each of a model's encoders."""

    clip_chunks: list[list[Chunk]]
    """Equally many for each CLIP encoder."""
    t5_tokens: T5Tokens | None
    length: int
    """How many tokens are encoded, padding included."""
    warnings: dict[str, str]
    """By topic."""


class TextEncoders:
    """All the text encoders of one pipeline."""

    def __init__(self, pipeline: Any, family: ModelFamily, device: str) -> None:
        """`device` is where they run, which is not where cached or offloaded weights are."""
        self._pipeline = pipeline
        self._device = device
        self._family = family
        self._clip_is_only_pooled = family.name == "flux"
        normalizes = family.name in ("sd", "flux")
        self._clips = [
            ClipEncoder(pipeline, suffix, normalizes, device)
            for suffix in ([""] if normalizes else ["", "_2"])
            if getattr(pipeline, f"text_encoder{suffix}") is not None  # a refiner has no first
        ]
        self._t5 = None
        if family.long_prompt_tokens:
            suffix = "_2" if self._clip_is_only_pooled else "_3"
            if (model := getattr(pipeline, f"text_encoder{suffix}")) is not None:
                tokenizer = getattr(pipeline, f"tokenizer{suffix}")
                self._t5 = T5Encoder(tokenizer, model, family.long_prompt_tokens, device)

    @property
    def embedding_widths(self) -> list[int]:
        """Empty if the model takes no embeddings."""
        return [] if self._clip_is_only_pooled else [clip.width for clip in self._clips]

    @property
    def max_clip_skip(self) -> int | None:
        """The largest CLIP skip that every encoder allows. None if CLIP skip does not apply."""
        return None if self._clip_is_only_pooled else min(clip.max_skip for clip in self._clips)

    def tokenize(self, text: str, spec: PromptSpec) -> TokenizedText:
        weighted = WeightedText([[Fragment(text)]]) if spec.plain else parse_weights(text)
        clip_chunks, clip_cut = self._clip_chunks(weighted.sections, spec)
        last_clip = self._clips[-1]
        t5_tokens = None
        cut = None
        if self._t5:
            t5_tokens = self._t5.tokenize(weighted.sections)
            cut = _cut_warning(self._t5.tokenizer, self._t5.max_tokens, t5_tokens.text, spec)
        elif spec.plain:
            cut = _cut_warning(last_clip.tokenizer, last_clip.chunk_size, text, spec)

        warnings = {"chunks": clip_cut, "cut": cut}
        if weighted.was_limited:
            warnings["weights"] = f"Weights in the {spec.label} were limited to ±{MAX_WEIGHT:g}."
        return TokenizedText(
            clip_chunks=clip_chunks,
            t5_tokens=t5_tokens,
            length=len(clip_chunks[0]) * last_clip.chunk_length + self._family.long_prompt_tokens,
            warnings={topic: warning for topic, warning in warnings.items() if warning},
        )

    @torch.no_grad()
    def encode(self, text: TokenizedText, spec: PromptSpec) -> Conditioning:
        clip_states = []
        pooled = []
        for index, (clip, chunks) in enumerate(zip(self._clips, text.clip_chunks, strict=True)):
            output = clip.encode(chunks, spec.vectors_for(index), spec.clip_skip)
            emphasized = [
                emphasize(states, clip.padded_weights(chunk))
                for states, chunk in zip(output.states, chunks, strict=True)
            ]
            clip_states.append(torch.cat(emphasized).to(self._device))
            pooled.append(output.pooled.to(self._device))
        clip_tokens = torch.cat(clip_states, dim=-1)[None]

        if self._family.name == "sd":
            return Conditioning(clip_tokens, None)
        if self._family.name == "sdxl":
            return Conditioning(clip_tokens, pooled[-1])
        if self._t5 and text.t5_tokens:
            t5_tokens = self._t5.encode(text.t5_tokens).to(self._device)
        else:  # SD3 may go without it
            width = self._pipeline.transformer.config.joint_attention_dim
            t5_tokens = clip_tokens.new_zeros(1, self._family.long_prompt_tokens, width)
        if self._clip_is_only_pooled:
            return Conditioning(t5_tokens, pooled[0])
        widening = (0, t5_tokens.shape[-1] - clip_tokens.shape[-1])
        clip_tokens = torch.nn.functional.pad(clip_tokens, widening)
        return Conditioning(torch.cat([clip_tokens, t5_tokens], dim=1), torch.cat(pooled, dim=-1))

    def _clip_chunks(
        self, sections: list[list[Fragment]], spec: PromptSpec
    ) -> tuple[list[list[Chunk]], str | None]:
        """Each encoder's chunks, and a warning if there were too many."""
        in_chunks = not spec.plain and not self._clip_is_only_pooled
        max_chunks = max(_MAX_CLIP_LENGTH // self._clips[-1].chunk_length, 1) if in_chunks else 1
        clip_chunks = []
        warning = None
        for index, clip in enumerate(self._clips):
            chunks = clip.chunks(sections, spec.vectors_for(index), at_commas=in_chunks)
            clip_chunks.append(list(itertools.islice(chunks, max_chunks)))
            if in_chunks and (unread := next(filter(None, chunks), None)):
                warning = _chunks_warning(clip, max_chunks, unread, spec)
        # SDXL's tokenizers differ over "!", so one may need a chunk more than the other.
        chunk_count = max(map(len, clip_chunks))
        for chunk_list in clip_chunks:
            chunk_list += [[] for _ in range(chunk_count - len(chunk_list))]
        return clip_chunks, warning


def _chunks_warning(clip: ClipEncoder, max_chunks: int, unread: Chunk, spec: PromptSpec) -> str:
    first = unread[0].token
    if isinstance(first, int):
        words = clip.tokenizer.decode([token for token, _ in unread if isinstance(token, int)])
    else:
        words = first.name
    return (
        f"The model reads at most {max_chunks} chunks of {clip.chunk_size} tokens, and each BREAK "
        f'begins one. The {spec.label} was cut before "{words[:_QUOTED_CHARACTERS].strip()}".'
    )


def _cut_warning(tokenizer: Any, max_tokens: int, text: str, spec: PromptSpec) -> str | None:
    """Where an encoder that reads only so many tokens stops, if it does."""
    tokens = tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
    spans = tokens["offset_mapping"]
    if len(spans) <= max_tokens:
        return None
    cut_at = spans[max_tokens][0]
    last_read = text[:cut_at].rstrip()[-_QUOTED_CHARACTERS:]
    first_unread = text[cut_at:][:_QUOTED_CHARACTERS]
    # Once brackets have been taken out, a count of characters would mislead.
    place = f" at character {cut_at}," if text == spec.written else ""
    return (
        f"The model reads {max_tokens} of the {spec.label}'s {len(spans)} tokens. It was "
        f'cut{place} after "{last_read}" and before "{first_unread}".'
    )
