"""One CLIP text encoder, reading chunks of tokens and embeddings."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from amco_ray.prompts.chunks import Chunk, EmbeddingVector, Unit, WeightedToken, split_into_chunks
from amco_ray.prompts.embedding_names import find_mentions
from amco_ray.prompts.weights import Fragment

_SD2_LAYERS = 23  # diffusers leaves out the 24th, which SD 2 does not use
_PLACEHOLDER_ID = 0  # for an embedding's vector. The highest id would be taken for the text's end.

Vectors = Mapping[str, torch.Tensor]
"""Embeddings for one encoder, by name."""


class ClipOutput(NamedTuple):
    """What CLIP makes of some chunks."""

    states: torch.Tensor
    """[chunks, tokens, width], before any weights."""
    pooled: torch.Tensor
    """[1, width], of the first chunk."""


class ClipEncoder:
    """A CLIP text encoder and its tokenizer.

    SD 1 and SD 2 read a layer through the final layer norm (`normalizes`). SDXL and SD3 read it as
    it is, and never the last one.
    """

    def __init__(self, pipeline: Any, suffix: str, normalizes: bool, device: str) -> None:
        self._pipeline = pipeline
        self.tokenizer = getattr(pipeline, f"tokenizer{suffix}")
        self._model = getattr(pipeline, f"text_encoder{suffix}")
        self._device = device
        self._text_model = getattr(self._model, "text_model", self._model)
        self._normalizes = normalizes
        self._comma = self.tokenizer.get_vocab().get(",</w>")
        layers = self._model.config.num_hidden_layers
        self._layers_left_out = 1 if normalizes and layers == _SD2_LAYERS else 0
        self._default_skip = 1 + self._layers_left_out if normalizes else 2
        self.max_skip = max(layers + self._layers_left_out, self._default_skip)
        self.width: int = self._model.config.hidden_size
        self.chunk_length: int = self.tokenizer.model_max_length
        self.chunk_size = self.chunk_length - 2  # without the start and end tokens

    def chunks(
        self, sections: list[list[Fragment]], vectors: Vectors, at_commas: bool
    ) -> Iterator[Chunk]:
        units = (self._units(section, vectors) for section in sections)
        return split_into_chunks(units, self.chunk_size, self._comma if at_commas else None)

    def encode(self, chunks: list[Chunk], vectors: Vectors, clip_skip: int | None) -> ClipOutput:
        ids = torch.tensor([self._padded_ids(chunk) for chunk in chunks], device=self._device)
        mask = None
        if self._normalizes and getattr(self._model.config, "use_attention_mask", False):
            lengths = ids.new_tensor([[len(chunk) + 2] for chunk in chunks])
            mask = (torch.arange(self.chunk_length, device=self._device) < lengths).long()
        skip = min(max(clip_skip or 1, self._default_skip), self.max_skip)
        from_end = skip - self._layers_left_out
        with self._inserting(chunks, vectors):
            output = self._model(ids, attention_mask=mask, output_hidden_states=from_end > 1)

        if from_end == 1:
            states = output.last_hidden_state
        elif self._normalizes:
            states = self._text_model.final_layer_norm(output.hidden_states[-from_end])
        else:
            states = output.hidden_states[-from_end]
        pooled = output.text_embeds if "text_embeds" in output else output.pooler_output
        return ClipOutput(states, pooled[:1])

    def padded_weights(self, chunk: Chunk) -> list[float]:
        """One for each of the chunk's states."""
        padding = [1.0] * (self.chunk_size - len(chunk))
        return [1.0, *(weight for _, weight in chunk), 1.0, *padding]

    def _padded_ids(self, chunk: Chunk) -> list[int]:
        ids = [token if isinstance(token, int) else _PLACEHOLDER_ID for token, _ in chunk]
        # SD 2 and SDXL's second encoder pad with another token than the end's.
        padding = [self.tokenizer.pad_token_id] * (self.chunk_size - len(chunk))
        return [self.tokenizer.bos_token_id, *ids, self.tokenizer.eos_token_id, *padding]

    def _units(self, section: list[Fragment], vectors: Vectors) -> Iterator[Unit]:
        for text, weight in section:
            position = 0
            for name, start, end in find_mentions(text, vectors):
                yield from self._text_units(text[position:start], weight)
                rows = range(len(vectors[name]))
                yield [WeightedToken(EmbeddingVector(name, row), weight) for row in rows]
                position = end
            yield from self._text_units(text[position:], weight)

    def _text_units(self, text: str, weight: float) -> list[Unit]:
        # A diffusers folder's tokenizer may have learned words that stand for several tokens.
        if hasattr(self._pipeline, "maybe_convert_prompt"):
            text = self._pipeline.maybe_convert_prompt(text, self.tokenizer)
        ids = self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
        return [[WeightedToken(token, weight)] for token in ids]

    @contextlib.contextmanager
    def _inserting(self, chunks: Sequence[Chunk], vectors: Vectors) -> Iterator[None]:
        """Put embeddings' vectors in their placeholders' places, leaving the model unchanged."""

        def insert(module: Any, inputs: Any, token_vectors: torch.Tensor) -> None:
            for index, chunk in enumerate(chunks):
                for position, (token, _) in enumerate(chunk, start=1):
                    if isinstance(token, EmbeddingVector):
                        token_vectors[index, position] = vectors[token.name][token.row]

        with self._text_model.embeddings.token_embedding.register_forward_hook(insert):
            yield
