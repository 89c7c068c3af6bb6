"""Expected tensors come from diffusers' own `encode_prompt`, or from an encoder run by hand."""

import copy
import functools
import os
import sys
import types
from collections import OrderedDict

import pytest
import torch
from safetensors.torch import save_file
from tokenizers import Tokenizer, models, pre_tokenizers, processors
from transformers import CLIPTextModel, CLIPTextModelWithProjection, PreTrainedTokenizerFast

from amco_ray.service.messages import DrawRequest, HiresPass
from amco_ray.service.worker.backends.diffusion.prompts import PromptEncoder, encoder
from amco_ray.service.worker.backends.diffusion.prompts.emphasis import emphasize
from amco_ray.service.worker.backends.diffusion.tensor_files import read_tensors
from amco_ray.service.worker.library.families import family_of_pipeline
from amco_ray.service.worker.library.finding import stamp_of
from tests.service.worker import tiny_models

REQUEST = DrawRequest("a red circle", "", 32, 32, 4, 5.0, (1,))
KINDS = ["plain", "sd2", "xl", "sd3", "flux"]
assert_close = functools.partial(torch.testing.assert_close, atol=1e-4, rtol=1e-4)


@functools.cache
def pipeline_of(kind):
    """Its chunks hold 14 tokens, and each of a, red, blue, green, circle and the comma is one."""
    pipeline = tiny_models.build("plain" if kind == "sd2" else kind)
    for name in ("text_encoder", "text_encoder_2"):
        model = getattr(pipeline, name, None)
        if isinstance(model, CLIPTextModel | CLIPTextModelWithProjection):
            config = copy.deepcopy(model.config)
            config.num_hidden_layers = 23 if kind == "sd2" else 4
            model = type(model)(config).eval()
            for parameter_name, parameter in model.named_parameters():
                if parameter_name.endswith("bias"):  # real encoders' states have a mean
                    parameter.data.uniform_(0, 0.5)
            setattr(pipeline, name, model.requires_grad_(False))
    if kind in ("sd2", "xl"):
        name = "tokenizer" if kind == "sd2" else "tokenizer_2"
        tokenizer = copy.deepcopy(getattr(pipeline, name))
        tokenizer.add_special_tokens({"pad_token": "!"})
        setattr(pipeline, name, tokenizer)
    if kind in ("sd3", "flux"):
        setattr(pipeline, "tokenizer_3" if kind == "sd3" else "tokenizer_2", t5_tokenizer())
    return pipeline


def t5_tokenizer():
    """Like T5's, it marks the beginnings of words, and has an end token but no start token."""
    pieces = ["<pad>", "</s>", "<unk>", "▁", "▁a", "▁red", "▁blue", "▁circle", ","]
    tokenizer = Tokenizer(models.Unigram([(piece, -1.0) for piece in pieces], unk_id=2))
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        [pre_tokenizers.WhitespaceSplit(), pre_tokenizers.Metaspace()]
    )
    tokenizer.post_processor = processors.TemplateProcessing("$A </s>", None, [("</s>", 1)])
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="<pad>", eos_token="</s>")


def encoder_of(kind):
    pipeline = pipeline_of(kind)
    return PromptEncoder(pipeline, family_of_pipeline(type(pipeline).__name__))


def encode(kind, prompt, files=(), **fields):
    embedding_files = {path.stem: (path, stamp_of(path)) for path in files}
    request = REQUEST._replace(prompt=prompt, embeddings=tuple(embedding_files), **fields)
    return encoder_of(kind).encode(request, (), embedding_files)


def positive(kind, prompt, files=(), **fields):
    return encode(kind, prompt, files, guidance_scale=1, **fields).at_step(0, 4).positive


@torch.no_grad()
def diffusers_pair(kind, prompt, negative="", **options):
    """Tokens and pooled vector, for the prompt and for the negative prompt."""
    encode_prompt = pipeline_of(kind).encode_prompt
    if kind == "flux":
        return encode_prompt(prompt)[:2], None
    options |= {"prompt_2": None, "prompt_3": None} if kind == "sd3" else {}
    tokens, negative_tokens, *pooled = encode_prompt(
        prompt,
        device="cpu",
        num_images_per_prompt=1,
        do_classifier_free_guidance=True,
        negative_prompt=negative or None,
        **options,
    )
    return tuple(zip((tokens, negative_tokens), pooled or (None, None), strict=True))


def diffusers_tokens(kind, prompt, **options):
    return diffusers_pair(kind, prompt, **options)[0][0]


def weighted_by_hand(states, weights):
    result = states.clone()
    for position, weight in weights.items():
        result[0, position] *= weight
    return result * states.mean() / result.mean()


@pytest.fixture
def clip_runs():
    """How many chunks each run of the plain model's encoder reads."""
    runs = []
    model = pipeline_of("plain").text_encoder
    with model.register_forward_pre_hook(lambda _, inputs: runs.append(len(inputs[0]))):
        yield runs


@pytest.mark.parametrize("negative", ["", "blue!"])
@pytest.mark.parametrize("kind", KINDS)
def test_an_ordinary_prompt_gives_exactly_diffusers_tensors(kind, negative):
    prompt = encode(kind, " A red, circle :) ", negative_prompt=negative)
    expected = diffusers_pair(kind, " A red, circle :) ", negative)
    assert_close(prompt.at_step(0, 4), expected, atol=0, rtol=0)
    assert prompt.warnings == ()


@pytest.mark.parametrize("kind", KINDS)
def test_plain_syntax_keeps_brackets_and_cuts_as_diffusers_does(kind):
    text = "(red), [a|a] BREAK AND " + "blue " * 10
    prompt = encode(kind, text, prompt_syntax="plain")
    assert_close(prompt.at_step(1, 4), diffusers_pair(kind, text), atol=0, rtol=0)
    assert len(prompt.warnings) == (0 if kind in ("sd3", "flux") else 1)


def test_a_plain_prompt_that_is_cut_says_where():
    fields = {"prompt_syntax": "plain", "negative_prompt": "green " * 15}
    prompt, negative = encode("plain", "red " * 14 + "blue circle", **fields).warnings
    assert "14 of the prompt's 16 tokens. It was cut at character 56," in prompt
    assert 'before "blue circle"' in prompt and "negative prompt's 15 tokens" in negative
    assert not encode("plain", "red " * 14, prompt_syntax="plain").warnings


@pytest.mark.parametrize(
    "prompt", ["a (red:1.0) circle", "a [blue:red:0] circle", "a [red|red] circle"]
)
def test_syntax_that_changes_nothing_gives_the_bare_words(prompt):
    assert torch.equal(positive("plain", prompt).tokens, diffusers_tokens("plain", "a red circle"))


def test_escaped_brackets_are_text():
    assert torch.equal(positive("plain", r"\(red\)").tokens, diffusers_tokens("plain", "(red)"))


def test_emphasis_multiplies_and_then_restores_the_mean():
    states = torch.tensor([[1.0, 3.0], [2.0, 2.0]])  # the mean goes from 2 to 4
    assert emphasize(states, [1, 3]).tolist() == [[0.5, 1.5], [3, 3]]


@pytest.mark.parametrize(
    ("states", "weights", "expected"),
    [([1, -1], [2, 1], [2, -1]), ([2, -1], [1, 2], [2, -2]), ([2, -1], [1, 3], [2, -3])],
)
def test_a_mean_at_or_past_zero_is_not_restored(states, weights, expected):
    column = torch.tensor(states, dtype=torch.float32)[:, None]
    assert emphasize(column, weights).flatten().tolist() == expected


def test_emphasis_stays_finite_in_half_precision():
    states = torch.tensor([[800.0], [-800.0]], dtype=torch.float16)
    assert emphasize(states, [100, 100]).flatten().tolist() == [65504, -65504]


def test_weights_apply_to_their_tokens_in_both_prompts():
    step = encode("plain", "a ((red)) [circle]", negative_prompt="(blue:0.5)").at_step(0, 4)
    (tokens, _), (negative_tokens, _) = diffusers_pair("plain", "a red circle", "blue")
    assert_close(step.positive.tokens, weighted_by_hand(tokens, {2: 1.21, 3: 1 / 1.1}))
    assert_close(step.negative.tokens, weighted_by_hand(negative_tokens, {1: 0.5}))


def test_sdxl_weighs_each_encoder_by_itself_and_not_the_pooled_vector():
    (tokens, pooled), _ = diffusers_pair("xl", "a red circle")
    halves = [weighted_by_hand(half, {2: 1.5}) for half in tokens.chunk(2, dim=-1)]
    assert_close(positive("xl", "a (red:1.5) circle"), (torch.cat(halves, dim=-1), pooled))


@pytest.mark.parametrize(("kind", "length"), [("sd3", 256), ("flux", 512)])
def test_t5_takes_weights_and_reads_break_as_a_space(kind, length):
    expected = diffusers_tokens(kind, "a red, circle")[:, -length:]
    tokens = positive(kind, "a (red:1.5),BREAK circle").tokens
    assert_close(tokens[:, -length:], weighted_by_hand(expected, {1: 1.5}))
    assert tokens.shape[1] == {"sd3": 2 * 16 + 256, "flux": 512}[kind]


def test_t5_keeps_its_length_and_says_where_it_was_cut():
    text = "red " * 511 + "blue circle"
    prompt = encode("flux", text)
    assert_close(prompt.at_step(0, 4), diffusers_pair("flux", text), atol=0, rtol=0)
    (warning,) = prompt.warnings
    assert "511 of the prompt's 513 tokens" in warning and 'before "blue circle"' in warning


def test_sd3_without_t5_gets_zeros_for_it(monkeypatch):
    monkeypatch.setitem(vars(pipeline_of("sd3")), "text_encoder_3", None)
    assert_close(positive("sd3", "red"), diffusers_pair("sd3", "red")[0], atol=0, rtol=0)


def test_a_huge_weight_gives_finite_tensors_and_a_warning():
    prompt = encode("plain", f"a (red:{'9' * 400}) (blue:0)")
    assert prompt.at_step(0, 4).positive.tokens.isfinite().all()
    assert prompt.warnings == ("Weights in the prompt were limited to ±100.",)


@pytest.mark.parametrize("kind", ["plain", "sd2", "xl"])
@pytest.mark.parametrize(
    ("joint", "parts"),
    [
        (" ", ["red " * 14, "blue circle"]),
        (" ", ["red " * 10 + ",", "blue " * 5]),
        (" BREAK ", ["red", "", "blue"]),
    ],
)
def test_a_long_prompt_is_its_chunks_one_after_another(kind, joint, parts):
    prompt = encode(kind, joint.join(parts))
    tokens, pooled = zip(*(diffusers_pair(kind, part)[0] for part in parts), strict=True)
    assert_close(prompt.at_step(0, 4).positive, (torch.cat(tokens, dim=1), pooled[0]))
    assert prompt.warnings == ()


def test_sdxls_encoders_get_equally_many_chunks_when_their_tokenizers_differ(monkeypatch):
    tokenizer = copy.deepcopy(pipeline_of("xl").tokenizer_2)
    tokenizer.add_tokens(["e"])  # so that "red" is three tokens
    monkeypatch.setitem(vars(pipeline_of("xl")), "tokenizer_2", tokenizer)
    tokens = positive("xl", "red " * 5).tokens
    assert_close(tokens[:, :16], diffusers_tokens("xl", "red " * 5))
    assert_close(tokens[:, 16:, :16], diffusers_tokens("xl", "")[..., :16])


def test_each_step_gets_its_words_and_each_wording_is_encoded_once(clip_runs):
    prompt = encode("plain", "[red|blue]", negative_prompt="[a::3]")
    steps = [prompt.at_step(step, 4) for step in range(4)]
    assert clip_runs == [1, 1, 1, 1] and steps[0] is steps[2]
    wordings = [("red", "a"), ("blue", "a"), ("red", "a"), ("blue", "")]
    assert_close(steps, [diffusers_pair("plain", *pair) for pair in wordings])


def test_wordings_report_progress_and_brackets_count_toward_their_limit():
    text = "[a|b][a|b|c][a|b|c|d|e][a|b|c|d|e|f|g]" + "()" * 1980
    request = REQUEST._replace(prompt=text, steps=150)
    reports = []
    prompt = encoder_of("plain").encode(request, (), {}, lambda: reports.append(None))
    assert len(reports) == 20 and "first 20 wordings" in prompt.warnings[0]


def test_hires_fix_has_its_own_words_ready(clip_runs):
    prompt = encode("plain", "[red:blue:1.5]", guidance_scale=1, hires=HiresPass(64, 64, 0.5, 2))
    assert clip_runs == [1, 1]
    assert prompt.at_step(0, 4) is prompt.at_step(3, 4) is prompt.at_step(0, 2, 4)
    assert_close(prompt.at_step(1, 2, 4), (diffusers_pair("plain", "blue")[0], None))


def test_batches_share_one_encoding_until_something_that_matters_changes(clip_runs):
    prompts = encoder_of("plain")
    first = prompts.encode(REQUEST, (), {})
    assert prompts.encode(REQUEST._replace(seeds=(2, 3), steps=9), (), {}) is first
    assert first.at_step(0, 4) is first.at_step(8, 9) is first.at_step(1, 2, 4)
    assert clip_runs == [1, 1]
    assert prompts.encode(REQUEST, ("a LoRA",), {}) is not first
    for change in ({"clip_skip": 2}, {"prompt_syntax": "plain"}, {"guidance_scale": 1}):
        assert prompts.encode(REQUEST._replace(**change), (), {}) is not first


def test_the_cache_is_bounded_in_bytes(monkeypatch):
    monkeypatch.setattr(encoder, "_CACHED_BYTES", 5000)  # a chunk is 16 × 16 × 4 bytes
    prompts = encoder_of("plain")
    first = prompts.encode(REQUEST, (), {})
    prompts.encode(REQUEST._replace(prompt="red"), (), {})
    assert prompts.encode(REQUEST, (), {}) is first
    prompts.encode(REQUEST._replace(prompt="red BREAK blue"), (), {})
    prompts.encode(REQUEST._replace(prompt="blue"), (), {})
    assert prompts.encode(REQUEST, (), {}) is not first


def test_a_prompt_full_of_breaks_and_changes_costs_a_bounded_amount(clip_runs):
    text = "".join(f"[a:{step}] " for step in range(100)) + "BREAK " * 500 + "blue circle"
    prompt = encode("plain", text, steps=100, guidance_scale=1)
    assert clip_runs == [154] * 4  # 32 × 77 tokens are 154 chunks of 16, and 128 × 77 four such
    cut, wordings = prompt.warnings
    assert "at most 154 chunks" in cut and 'before "blue circle"' in cut
    assert "first 4 wordings" in wordings
    assert prompt.at_step(2, 100) is not prompt.at_step(3, 100) is prompt.at_step(99, 100)


def test_and_and_an_unknown_embedding_stay_text_with_a_warning():
    prompt = encode("plain", "red AND blue", negative_prompt="(embedding:lost:1.2)")
    assert_close(prompt.at_step(0, 4).positive.tokens, diffusers_tokens("plain", "red and blue"))
    combining, unknown = prompt.warnings
    assert "AND" in combining and '"embedding:lost" names no known embedding' in unknown


@pytest.mark.parametrize("syntax", ["a1111", "plain"])
@pytest.mark.parametrize(
    ("kind", "clip_skip", "layers"),
    [
        ("plain", 1, 4),
        ("plain", 2, 3),
        ("plain", 4, 1),
        ("sd2", 1, 23),
        ("sd2", 2, 23),
        ("sd2", 3, 22),
    ],
)
def test_clip_skip_is_an_encoder_without_its_last_layers(kind, clip_skip, layers, syntax):
    pipeline = pipeline_of(kind)
    shorter = copy.deepcopy(pipeline.text_encoder)
    del shorter.encoder.layers[layers:]
    ids = pipeline.tokenizer(["red", "blue"], padding="max_length", return_tensors="pt").input_ids
    prompt = encode(kind, "red", negative_prompt="blue", clip_skip=clip_skip, prompt_syntax=syntax)
    assert_close(torch.cat([side.tokens for side in prompt.at_step(0, 4)]), shorter(ids)[0])
    assert prompt.warnings == ()


@pytest.mark.parametrize("kind", ["xl", "sd3"])
@pytest.mark.parametrize(("clip_skip", "in_diffusers"), [(1, None), (2, None), (3, 1)])
def test_clip_skip_goes_back_from_the_penultimate_layer(kind, clip_skip, in_diffusers):
    expected, _ = diffusers_pair(kind, "red", clip_skip=in_diffusers)
    assert_close(positive(kind, "red", clip_skip=clip_skip), expected)


def test_too_much_clip_skip_is_lowered_and_flux_has_none():
    prompt = encode("plain", "red", clip_skip=12)
    assert_close(prompt.at_step(0, 4).positive, positive("plain", "red", clip_skip=4))
    assert "CLIP skip 12 was lowered to 4" in prompt.warnings[0]
    prompt = encode("flux", "red", clip_skip=12)
    assert_close(prompt.at_step(0, 4), diffusers_pair("flux", "red"))
    assert prompt.warnings == ()


def vectors_of(kind, words, part="text_encoder"):
    """An embedding that means exactly these words."""
    pipeline = pipeline_of(kind)
    ids = pipeline.tokenizer(words, add_special_tokens=False, verbose=False).input_ids
    return getattr(pipeline, part).get_input_embeddings().weight[ids].clone()


def save(path, contents):
    (save_file if path.suffix == ".safetensors" else torch.save)(contents, path)
    return path


def old_parameter_dict(vectors):
    """As torch 1.11 saved one."""
    terms = torch.nn.ParameterDict()
    del terms._keys
    terms._parameters = OrderedDict({"*": torch.nn.Parameter(vectors)})
    return terms


@pytest.mark.parametrize(
    ("suffix", "layout"),
    [
        (".safetensors", lambda vectors: {"emb_params": vectors}),
        (".bin", lambda vectors: {"<ink>": vectors}),
        (".pt", lambda vectors: {"string_to_param": {"*": torch.nn.Parameter(vectors)}, "step": 9}),
        (".pt", lambda vectors: {"string_to_param": torch.nn.ParameterDict({"*": vectors})}),
        (".pt", lambda vectors: {"string_to_param": old_parameter_dict(vectors)}),
    ],
)
def test_an_embeddings_name_stands_for_its_vectors_in_either_prompt(tmp_path, suffix, layout):
    path = save(tmp_path / f"Ink{suffix}", layout(vectors_of("plain", "red circle")))
    prompt = encode("plain", "a ink, blue", [path], negative_prompt="embedding:Ink")
    assert_close(prompt.at_step(0, 4), diffusers_pair("plain", "a red circle, blue", "red circle"))
    assert prompt.warnings == ()


@pytest.mark.parametrize(
    ("words", "prompt", "same_as"),
    [
        ("red", r"(ink \(v2\):1.5) ink (v2)", "(red:1.5) red"),
        ("red", "[embedding:ink (v2):blue:2]", "red"),
        ("red circle", "a " * 13 + "ink (v2)", "a " * 13 + "BREAK red circle"),
        ("red blue " * 8, "a ink (v2) a", "a BREAK " + "red blue " * 8 + "a"),
    ],
)
def test_embeddings_take_weights_and_stay_in_one_chunk_if_they_fit(
    tmp_path, words, prompt, same_as
):
    path = save(tmp_path / "ink (v2).pt", {"ink": vectors_of("plain", words).squeeze(0)})
    assert_close(positive("plain", prompt, [path]), positive("plain", same_as))


@pytest.mark.parametrize("kind", ["xl", "sd3"])
def test_an_sdxl_embedding_has_vectors_for_each_encoder(tmp_path, kind):
    both = {"clip_l": vectors_of(kind, "red"), "clip_g": vectors_of(kind, "red", "text_encoder_2")}
    tokens, pooled = positive(kind, "a ink", [save(tmp_path / "ink.safetensors", both)])
    (expected_tokens, expected_pooled), _ = diffusers_pair(kind, "a red")
    assert_close((tokens[:, :16], pooled), (expected_tokens[:, :16], expected_pooled))


def test_an_embedding_leaves_nothing_behind_and_is_read_again_once_changed(tmp_path):
    prompts = encoder_of("plain")
    as_text = diffusers_tokens("plain", "ink")
    request = REQUEST._replace(prompt="ink", embeddings=("ink",))
    for words in ("red", "blue circle"):
        path = save(tmp_path / "ink.safetensors", {"emb_params": vectors_of("plain", words)})
        prompt = prompts.encode(request, (), {"ink": (path, stamp_of(path))})
        assert_close(prompt.at_step(0, 4).positive.tokens, diffusers_tokens("plain", words))
    later = prompts.encode(request._replace(embeddings=()), (), {})
    assert torch.equal(later.at_step(0, 4).positive.tokens, as_text)
    assert torch.equal(positive("plain", "ink", [path], prompt_syntax="plain").tokens, as_text)


class MakesAFolder:
    """Unpickling it runs code."""

    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize(
    ("kind", "name", "contents", "reason"),
    [
        ("plain", "ink.pt", {"*": torch.ones(2, 1024)}, "1024 numbers (SD 2)"),
        ("plain", "ink.pt", {"clip_l": torch.ones(16), "clip_g": torch.ones(16)}, "another family"),
        ("xl", "ink.pt", {"*": torch.ones(2, 16)}, "another family"),
        ("xl", "ink.pt", {"clip_l": torch.ones(16), "clip_g": torch.ones(2, 16)}, "more vectors"),
        ("flux", "ink.pt", {"*": torch.ones(2, 16)}, "takes no embeddings"),
        ("plain", "ink.pt", {"*": torch.full((16,), torch.nan)}, "not finite"),
        ("plain", "ink.pt", {"*": torch.ones(0, 16)}, "no vectors"),
        ("plain", "ink.pt", {"*": "text"}, "no vectors"),
        ("plain", "ink.pt", {"a": torch.ones(16), "b": torch.ones(16)}, "exactly one"),
        ("plain", "ink.pt", {"*": MakesAFolder()}, "can run code"),
        ("plain", "ink.pt", b"", "damaged"),
        ("plain", "ink.pt", b"PK\x03\x04 cut short", "damaged"),
        ("plain", "ink.safetensors", b"<html>Not found</html>", "damaged"),
        ("plain", "ink.safetensors", None, "gone"),
    ],
)
def test_an_unusable_embedding_is_text_and_says_why(
    tmp_path, monkeypatch, kind, name, contents, reason
):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / name
    if isinstance(contents, bytes):
        path.write_bytes(contents)
    elif contents:
        save(path, contents)
    prompt = encode(kind, "a ink", [path])
    assert_close(prompt.at_step(0, 4), diffusers_pair(kind, "a ink"))
    (warning,) = prompt.warnings
    assert '"ink" was read as text' in warning and reason in warning
    assert not (tmp_path / "ran").exists()


def test_a_file_that_lightning_saved_is_read_without_lightning(tmp_path, monkeypatch):
    name = "pytorch_lightning.callbacks.model_checkpoint"
    callback = type("ModelCheckpoint", (), {"__module__": name})
    with monkeypatch.context() as patch:
        for module in ("pytorch_lightning", "pytorch_lightning.callbacks", name):
            patch.setitem(sys.modules, module, types.SimpleNamespace(ModelCheckpoint=callback))
        contents = {"state_dict": {"weight": torch.ones(1)}, "callbacks": {callback: {}}}
        torch.save(contents, tmp_path / "vae.pt")
    assert read_tensors(tmp_path / "vae.pt")["state_dict"]["weight"].tolist() == [1]
