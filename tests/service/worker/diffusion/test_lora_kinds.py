"""Each kind and layout of LoRA, judged by the weights that it leaves in a model."""

import copy
import itertools
import re
from types import SimpleNamespace

import pytest
import torch
from diffusers import SD3Transformer2DModel, UNet2DConditionModel
from diffusers.loaders import single_file_utils
from peft import LoraConfig, get_peft_model, get_peft_model_state_dict
from safetensors.torch import load_file, save_file

from amco_ray.service.messages import Lora
from amco_ray.service.worker.backends.diffusion.loras import AttachedLoras, LoraMismatch
from amco_ray.service.worker.backends.diffusion.loras.patches import Patch
from tests.service.worker import tiny_models
from tests.service.worker.lora_files import KINDS, PARTS, save_kohya_lora

QUERY = "down_blocks.0.attentions.0.transformer_blocks.0.attn1.to_q"  # 8 × 8, with no bias
KOHYA_QUERY = f"lora_unet_{QUERY.replace('.', '_')}"


class Bench:
    """A pipeline with its LoRAs, and a copy of its weights from before any."""

    def __init__(self, pipeline, folder):
        self.pipeline = pipeline
        self.folder = folder
        self.loras = AttachedLoras(pipeline)
        self.parameters = {
            f"{part}.{name}": parameter
            for part in PARTS
            if getattr(pipeline, part, None) is not None
            for name, parameter in getattr(pipeline, part).named_parameters()
        }
        self.originals = self.weights()

    def weights(self):
        return {name: parameter.detach().clone() for name, parameter in self.parameters.items()}

    def attach_random(self, name, kind, **options):
        path = self.folder / f"{name}.safetensors"
        trained = save_kohya_lora(self.pipeline, path, kind, **options)
        self.loras.attach(name, path, ())
        return trained

    def attach(self, name, tensors):
        path = self.folder / f"{name}.safetensors"
        save_file({key: tensor.clone().contiguous() for key, tensor in tensors.items()}, path)
        self.loras.attach(name, path, ())

    def use(self, tensors):
        """Activate a file of these tensors alone, and return its warnings."""
        self.attach("x", tensors)
        self.loras.activate((Lora("x"),))
        return self.loras.warnings((Lora("x"),))

    def assert_changes(self, changes):
        """These parameters have changed by this much, and no others at all."""
        assert changes and changes.keys() <= self.parameters.keys()
        for name, weight in self.weights().items():
            if name in changes:
                error = weight - self.originals[name] - changes[name].reshape(weight.shape)
                assert error.abs().max() < 1e-5, name
            else:
                assert torch.equal(weight, self.originals[name]), name

    def has_weights(self, weights):
        return all(torch.equal(self.parameters[name], weights[name]) for name in weights)


@pytest.fixture(scope="module")
def pipelines():
    return {kind: tiny_models.build(kind) for kind in ("plain", "xl", "sd3", "flux")}


@pytest.fixture
def bench_for(pipelines, tmp_path):
    """Takes a kind of model or a pipeline. Afterwards, no test may have left a trace."""
    benches = []

    def make(model):
        benches.append(Bench(pipelines[model] if isinstance(model, str) else model, tmp_path))
        return benches[-1]

    yield make
    for bench in benches:
        bench.loras.activate(())
        assert bench.has_weights(bench.originals)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def low_rank(stem, outputs, inputs, down=".lora_down.weight", up=".lora_up.weight"):
    """A layer's tensors, and the change that they make."""
    tensors = {stem + up: torch.randn(outputs, 2), stem + down: torch.randn(2, inputs)}
    return tensors, tensors[stem + up] @ tensors[stem + down]


# Kinds.


@pytest.mark.parametrize(
    ("model", "kind", "dora"),
    [
        *(("plain", kind, None) for kind in KINDS),
        *itertools.product(["plain"], ("locon", "loha tucker", "lokr"), ("output", "input")),
        ("xl", "locon", None),
        ("sd3", "lokr", "output"),
        ("flux", "loha", None),
    ],
)
def test_each_layer_changes_as_its_file_says_at_its_own_parts_scale(bench_for, model, kind, dora):
    bench = bench_for(model)
    trained = bench.attach_random("x", kind, dora=dora)
    loras = (Lora("x", scale=0.7, text_scale=-1.5),)
    bench.loras.activate(loras)
    bench.assert_changes(
        {
            name: (-1.5 if name.startswith("text") else 0.7) * (weight - bench.originals[name])
            for name, weight in trained.items()
        }
    )
    assert bench.loras.warnings(loras) == ()


@pytest.mark.parametrize(
    ("tensors", "expected"),
    [
        (
            {"lora_up.weight": [[1], [2]], "lora_down.weight": [[3, 4]], "alpha": 0.5},
            [[2.5, 2], [3, 5]],
        ),
        (
            {"hada_w1_a": [[1], [2]], "hada_w1_b": [[1, 2]]}
            | {"hada_w2_a": [[3], [1]], "hada_w2_b": [[1, -1]], "alpha": 2},
            [[7, -12], [4, -7]],
        ),
        # With no rank there is no use for alpha, and some trainers' overflows.
        ({"lokr_w1": [[1], [2]], "lokr_w2": [[3, 4]], "alpha": torch.inf}, [[4, 4], [6, 9]]),
        ({"diff": [[2, 4], [4, 2]], "dora_scale": [[10], [5]]}, [[6, 8], [4, 3]]),
        ({"diff": [[2, 4], [4, 2]], "dora_scale": [[10, 5]]}, [[6, 4], [8, 3]]),
    ],
)
def test_changes_to_an_identity_matrix_match_those_worked_out_by_hand(bench_for, tensors, expected):
    encoder = torch.nn.ModuleDict({"fc": torch.nn.Linear(2, 2)})
    torch.nn.init.eye_(encoder.fc.weight)
    bench = bench_for(SimpleNamespace(unet=bench_for("plain").pipeline.unet, text_encoder=encoder))
    bench.use({f"lora_te_fc.{role}": torch.tensor(rows).float() for role, rows in tensors.items()})
    assert torch.allclose(encoder.fc.weight, torch.tensor(expected).float())


@pytest.mark.parametrize(
    "settings",
    [
        {"rank_pattern": {"to_v": 5}, "alpha_pattern": {"attn2.to_q": 7, r"^up_.*conv\d": 1}},
        {"use_rslora": True},
        {"use_dora": True},
        {"lora_bias": True, "target_modules": ["conv1", "to_out.0"]},
    ],
)
def test_a_file_from_peft_gives_the_weights_that_peft_merges(bench_for, tmp_path, settings):
    bench = bench_for("plain")
    unet = copy.deepcopy(bench.pipeline.unet)
    targets = {"target_modules": ["to_q", "to_v", "conv1", "conv2"]}
    config = LoraConfig(r=3, lora_alpha=2, **targets | settings)
    unet.add_adapter(config)
    for name, parameter in unet.named_parameters():
        if "lora_" in name:
            parameter.data += 0.1 * torch.randn_like(parameter)
    bench.pipeline.save_lora_weights(
        tmp_path, get_peft_model_state_dict(unet), unet_lora_adapter_metadata=config.to_dict()
    )
    unet.fuse_lora()
    unet.unload_lora()

    bench.loras.attach("x", tmp_path / "pytorch_lora_weights.safetensors", ())
    bench.loras.activate((Lora("x"),))
    merged = {f"unet.{name}": weight.detach() for name, weight in unet.named_parameters()}
    bench.assert_changes({name: merged[name] - bench.originals[name] for name in merged})
    assert not bench.has_weights(bench.originals)


@pytest.mark.parametrize("use_rslora", [False, True])
def test_a_folder_that_peft_saved_has_the_alphas_of_its_config(bench_for, tmp_path, use_rslora):
    bench = bench_for("plain")
    config = LoraConfig(
        r=2,
        lora_alpha=8,
        alpha_pattern={"attn2.to_q": 3, r"^up_.*to_v": 1},
        use_rslora=use_rslora,
        target_modules=["to_q", "to_v"],
        init_lora_weights=False,
    )
    trained = get_peft_model(copy.deepcopy(bench.pipeline.unet), config)
    trained.save_pretrained(tmp_path)
    merged = {
        f"unet.{name}": weight for name, weight in trained.merge_and_unload().state_dict().items()
    }

    bench.loras.attach("x", tmp_path / "adapter_model.safetensors", ())
    bench.loras.activate((Lora("x"),))
    bench.assert_changes({name: merged[name] - bench.originals[name] for name in merged})
    (tmp_path / "adapter_config.json").write_text("{")
    with pytest.raises(ValueError, match=r"its adapter_config\.json is damaged"):
        bench.loras.attach("y", tmp_path / "adapter_model.safetensors", ())


# Layouts.

CLIP_LAYER = "encoder.layers.1.self_attn"
T5_QUERY = "encoder.block.0.layer.0.SelfAttention.q"
ATTENTION = QUERY.removesuffix(".to_q")
KOHYA = (".lora_down.weight", ".lora_up.weight")
PEFT = (".lora_A.weight", ".lora_B.weight")
PROCESSOR = ("_lora.down.weight", "_lora.up.weight")


@pytest.mark.parametrize(
    ("model", "stem", "endings", "layer"),
    [
        ("plain", f"unet.{QUERY}", (".lora.down.weight", ".lora.up.weight"), f"unet.{QUERY}"),
        ("plain", f"{ATTENTION}.processor.to_q", PROCESSOR, f"unet.{QUERY}"),
        ("plain", f"unet.{ATTENTION}.processor.to_out", PROCESSOR, f"unet.{ATTENTION}.to_out.0"),
        (
            "plain",
            f"base_model.model.{QUERY}",
            (".lora_A.default.weight", ".lora_B.default.weight"),
            f"unet.{QUERY}",
        ),
        (
            "plain",
            "diffusion_model.input_blocks.1.1.transformer_blocks.0.attn1.to_q",
            KOHYA,
            f"unet.{QUERY}",
        ),
        (
            "plain",
            f"text_encoder.text_model.{CLIP_LAYER}.to_out",
            PROCESSOR,
            f"text_encoder.{CLIP_LAYER}.out_proj",
        ),
        (
            "xl",
            f"text_encoder_2.text_model.{CLIP_LAYER}.k_proj",
            (".lora_linear_layer.down.weight", ".lora_linear_layer.up.weight"),
            f"text_encoder_2.text_model.{CLIP_LAYER}.k_proj",
        ),
        (
            "xl",
            f"text_encoders.clip_g.transformer.text_model.{CLIP_LAYER}.v_proj",
            KOHYA,
            f"text_encoder_2.text_model.{CLIP_LAYER}.v_proj",
        ),
        ("xl", "lora_te2_text_projection", KOHYA, "text_encoder_2.text_projection"),
        ("xl", "lora_unet_label_emb_0_2", KOHYA, "unet.add_embedding.linear_2"),
        ("sd3", f"text_encoders.t5xxl.transformer.{T5_QUERY}", KOHYA, f"text_encoder_3.{T5_QUERY}"),
        ("flux", f"lora_te3_{T5_QUERY.replace('.', '_')}", KOHYA, f"text_encoder_2.{T5_QUERY}"),
        ("flux", "lycoris_x_embedder", KOHYA, "transformer.x_embedder"),
        (
            "flux",
            "transformer_blocks.0.attn.to_k",
            PEFT,
            "transformer.transformer_blocks.0.attn.to_k",
        ),
        (
            "flux",
            "base_model.model.double_blocks.0.txt_mlp.2",
            PEFT,
            "transformer.transformer_blocks.0.ff_context.net.2",
        ),
        (
            "flux",
            "double_blocks.0.processor.proj_lora2",
            (".down.weight", ".up.weight"),
            "transformer.transformer_blocks.0.attn.to_add_out",
        ),
    ],
)
def test_each_trainers_name_finds_its_layer(bench_for, model, stem, endings, layer):
    bench = bench_for(model)
    tensors, change = low_rank(stem, *bench.parameters[f"{layer}.weight"].shape, *endings)
    assert bench.use(tensors) == ()
    bench.assert_changes({f"{layer}.weight": change})


def as_differences(checkpoint):
    """A file that adds each of these tensors to the parameter of the same name."""
    endings = {"weight": "diff", "scale": "scale.diff", "bias": "diff_b"}
    named = ((*name.rsplit(".", 1), tensor) for name, tensor in checkpoint.items())
    return {f"{layer}.{endings[ending]}": tensor for layer, ending, tensor in named}


def test_the_original_names_of_a_unet_like_sdxls_are_read_as_diffusers_reads_them(bench_for):
    unet = UNet2DConditionModel.from_config(
        bench_for("xl").pipeline.unet.config,
        block_out_channels=(4, 8, 12),
        layers_per_block=2,
        transformer_layers_per_block=(1, 1, 2),
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "CrossAttnUpBlock2D", "UpBlock2D"),
    )
    # tiny_models' rules are for two levels of one layer each, so these take the place of some.
    stages = [
        (
            r"down_blocks.(\d).downsamplers.0.conv",
            lambda level: f"input_blocks.{3 * level + 3}.0.op",
        ),
        (r"up_blocks.(\d).upsamplers.0", lambda level: f"output_blocks.{3 * level + 2}.2"),
        (r"down_blocks.(\d).resnets.(\d)", lambda level, n: f"input_blocks.{3 * level + n + 1}.0"),
        (
            r"down_blocks.(\d).attentions.(\d)",
            lambda level, n: f"input_blocks.{3 * level + n + 1}.1",
        ),
        (r"up_blocks.(\d).resnets.(\d)", lambda level, n: f"output_blocks.{3 * level + n}.0"),
        (r"up_blocks.(\d).attentions.(\d)", lambda level, n: f"output_blocks.{3 * level + n}.1"),
    ]
    checkpoint = {}
    for name, parameter in unet.named_parameters():
        for pattern, replacement in tiny_models.UNET_NAMES:
            if not pattern.startswith(("down_blocks", "up_blocks")):
                name = re.sub(pattern, replacement, name)
        for pattern, stage in stages:
            if match := re.match(pattern, name):
                name = stage(*map(int, match.groups())) + name[match.end() :]
        checkpoint[f"model.diffusion_model.{name}"] = torch.randn_like(parameter)

    bench = bench_for(SimpleNamespace(unet=unet))
    assert bench.use(as_differences(checkpoint)) == ()
    expected = single_file_utils.convert_ldm_unet_checkpoint(checkpoint, unet.config)
    bench.assert_changes({f"unet.{name}": change for name, change in expected.items()})


def test_a_unet_whose_upsampler_follows_no_attention_has_it_one_place_earlier(bench_for):
    bench = bench_for("plain")
    tensors, change = low_rank("lora_unet_output_blocks_1_1_conv", 16, 16 * 9)
    bench.use(tensors)
    bench.assert_changes({"unet.up_blocks.0.upsamplers.0.conv.weight": change})


def random_checkpoint(shapes):
    """A weight and a bias for each layer."""
    weights = {f"{name}.weight": torch.randn(shape) for name, shape in shapes.items()}
    return weights | {f"{name}.bias": torch.randn(shape[0]) for name, shape in shapes.items()}


def test_sd3s_original_names_are_read_as_diffusers_reads_them(bench_for):
    transformer = SD3Transformer2DModel.from_config(
        dict(bench_for("sd3").pipeline.transformer.config)
        | {"num_layers": 2, "dual_attention_layers": (0,), "qk_norm": "rms_norm"}
        | {"_use_default_values": []}
    )
    shapes = {"x_embedder.proj": (16, 16, 2, 2), "context_embedder": (16, 32)}
    shapes |= {"t_embedder.mlp.0": (16, 256), "t_embedder.mlp.2": (16, 16)}
    shapes |= {"y_embedder.mlp.0": (16, 32), "y_embedder.mlp.2": (16, 16)}
    shapes |= {"final_layer.linear": (64, 16), "final_layer.adaLN_modulation.1": (32, 16)}
    attention = {"attn.qkv": (48, 16), "attn.proj": (16, 16)}
    whole = attention | {"mlp.fc1": (64, 16), "mlp.fc2": (16, 64), "adaLN_modulation.1": (96, 16)}
    second_attention = {"attn2.qkv": (48, 16), "attn2.proj": (16, 16)}
    blocks = {
        "0.x_block": whole | second_attention | {"adaLN_modulation.1": (144, 16)},
        "0.context_block": whole,
        "1.x_block": whole,
        "1.context_block": {"attn.qkv": (48, 16), "adaLN_modulation.1": (32, 16)},
    }
    for block, layers in blocks.items():
        shapes |= {f"joint_blocks.{block}.{name}": shape for name, shape in layers.items()}
    checkpoint = random_checkpoint(shapes)
    for name, norm in itertools.product(shapes, ("ln_q", "ln_k")):
        if name.endswith("qkv"):
            checkpoint[f"{name.removesuffix('qkv')}{norm}.weight"] = torch.randn(8)

    bench = bench_for(SimpleNamespace(transformer=transformer))
    assert bench.use(as_differences(checkpoint)) == ()
    convert = single_file_utils.convert_sd3_transformer_checkpoint_to_diffusers
    expected = convert(checkpoint | {"pos_embed": None})
    del expected["pos_embed.pos_embed"]
    bench.assert_changes({f"transformer.{name}": change for name, change in expected.items()})


def test_fluxs_original_names_are_read_as_diffusers_reads_them(bench_for, monkeypatch):
    shapes = {"img_in": (16, 16), "txt_in": (16, 32)}
    for name, inputs in (("time_in", 256), ("guidance_in", 256), ("vector_in", 16)):
        shapes |= {f"{name}.in_layer": (16, inputs), f"{name}.out_layer": (16, 16)}
    shapes |= {"final_layer.linear": (16, 16), "final_layer.adaLN_modulation.1": (32, 16)}
    double = {"mod.lin": (96, 16), "attn.qkv": (48, 16), "attn.proj": (16, 16)}
    double |= {"mlp.0": (64, 16), "mlp.2": (16, 64)}
    for stream in ("img", "txt"):
        shapes |= {f"double_blocks.0.{stream}_{name}": shape for name, shape in double.items()}
    single = {"modulation.lin": (48, 16), "linear1": (112, 16), "linear2": (16, 80)}
    shapes |= {f"single_blocks.0.{name}": shape for name, shape in single.items()}
    checkpoint = random_checkpoint(shapes)
    for block in ("double_blocks.0.img_attn", "double_blocks.0.txt_attn", "single_blocks.0"):
        for norm in ("query_norm", "key_norm"):
            checkpoint[f"{block}.norm.{norm}.scale"] = torch.randn(8)

    bench = bench_for("flux")
    assert bench.use(as_differences(checkpoint)) == ()
    with monkeypatch.context() as patch:  # diffusers cuts linear1 at the real model's sizes
        patch.setattr(torch, "split", lambda tensor, sizes, dim: tensor.split([16, 16, 16, 64]))
        expected = single_file_utils.convert_flux_transformer_checkpoint_to_diffusers(checkpoint)
    bench.assert_changes({f"transformer.{name}": change for name, change in expected.items()})


def test_loras_on_a_fused_layer_and_on_its_parts_apply_in_the_requests_order(bench_for):
    bench = bench_for("flux")
    block = "transformer.single_transformer_blocks.0"
    names = [
        f"{block}.{name}.weight" for name in ("attn.to_q", "attn.to_k", "attn.to_v", "proj_mlp")
    ]
    original = torch.cat([bench.originals[name] for name in names])
    on_key, key_change = low_rank(f"{block}.attn.to_k", 16, 16, *PEFT)
    on_qkv, qkv_change = low_rank("single_blocks.0.processor.qkv", 48, 16, *PROCESSOR)
    dora, dora_change = low_rank("lora_unet_single_blocks_0_linear1", 112, 16)
    bench.attach("key", on_key)
    bench.attach("qkv", on_qkv)
    bench.attach("dora", dora | {"lora_unet_single_blocks_0_linear1.dora_scale": torch.ones(1, 16)})
    bench.loras.activate((Lora("key"), Lora("dora"), Lora("qkv", 0.5)))

    expected = original + dora_change
    expected[16:32] += key_change
    expected /= expected.norm(dim=0)
    expected[:48] += 0.5 * qkv_change
    changes = (expected - original).split([16, 16, 16, 64])
    bench.assert_changes(dict(zip(names, changes, strict=True)))


def test_an_ordinary_models_locon_changes_the_first_inputs_of_an_inpainting_model(bench_for):
    bench = bench_for(tiny_models.build("inpainting"))
    tensors, change = low_rank("lora_unet_conv_in", 8, 4 * 9)
    bench.use(tensors)
    padded = torch.cat([change.view(8, 4, 3, 3), torch.zeros(8, 5, 3, 3)], dim=1)
    bench.assert_changes({"unet.conv_in.weight": padded})


# What does not fit.


def test_what_is_left_out_is_named_in_warnings_and_the_rest_applies(bench_for):
    bench = bench_for("plain")
    tensors, change = low_rank(KOHYA_QUERY, 8, 8)
    twin = "lora_unet_input_blocks_1_1_transformer_blocks_0_attn1_to_q"
    tensors |= low_rank(twin, 8, 8)[0]
    for number in range(5):
        tensors |= low_rank(f"lora_te2_layer_{number}", 8, 8)[0]
    tensors[f"{KOHYA_QUERY}.diff_b"] = torch.ones(8)
    tensors["lora_unet_conv_in.oft_blocks"] = torch.ones(2, 4, 4)
    tensors["bundle_emb.inky.string_to_param.*"] = torch.ones(2, 16)
    assert bench.use(tensors) == (
        "the LoRA 'x' has layers that the model lacks, which were ignored: "
        "lora_te2_layer_0, lora_te2_layer_1, lora_te2_layer_2 and 2 more",
        f"the LoRA 'x' has layers twice, under two names, which were ignored: {twin}",
        "the LoRA 'x' has tensors that cannot be applied, which were ignored: "
        f"lora_unet_conv_in.oft_blocks, {KOHYA_QUERY}",
        "the LoRA 'x' has embeddings bundled with it, which were ignored: inky",
    )
    bench.assert_changes({f"unet.{QUERY}.weight": change})
    assert bench.loras.warnings(()) == ()


@pytest.mark.parametrize(
    ("made_for", "model", "message"),
    [
        ("xl", "plain", r"attn2_to_k is 8 × 32, not 8 × 16"),
        ("plain", "xl", r"attn2_to_k is 8 × 16, not 8 × 32"),
        ("flux", "plain", r"the model has 0 of its \d+ layers"),
        ("plain", "sd3", r"the model has 0 of its \d+ layers"),
    ],
)
def test_a_lora_of_another_family_is_refused(bench_for, pipelines, made_for, model, message):
    bench = bench_for(model)
    path = bench.folder / "foreign.safetensors"
    save_kohya_lora(pipelines[made_for], path, "lora")
    with pytest.raises(LoraMismatch, match=message):
        bench.loras.attach("foreign", path, ())


@pytest.mark.parametrize(
    ("tensors", "message"),
    [
        ({"lora_down.weight": torch.ones(2, 8)}, "lacks its 'up' tensor"),
        ({"lokr_w1": torch.ones(2, 2)}, "lacks its 'lokr_w2_a' tensor"),
        ({"lora_down.weight": torch.ones(2, 8), "lora_up.weight": torch.ones(8, 3)}, "ranks"),
        ({"diff": torch.ones(8, 4)}, "is 8 × 4, not 8 × 8"),
        ({"diff": torch.ones(8, 8), "dora_scale": torch.ones(3, 1)}, "3 magnitudes for 8 outputs"),
        ({"diff": torch.full((8, 8), torch.nan)}, "not finite"),
        ({"oft_blocks": torch.ones(2, 4, 4), "alpha": torch.tensor(1)}, "it holds no LoRA"),
    ],
)
def test_a_damaged_lora_is_refused_with_the_cause_and_harms_no_other(bench_for, tensors, message):
    bench = bench_for("plain")
    good, change = low_rank(KOHYA_QUERY, 8, 8)
    bench.use(good)
    with pytest.raises(ValueError, match=message):
        bench.attach("bad", {f"{KOHYA_QUERY}.{role}": tensor for role, tensor in tensors.items()})
    assert list(bench.loras.stamps) == ["x"]
    bench.loras.activate((Lora("x"),))
    bench.assert_changes({f"unet.{QUERY}.weight": change})


# Switching.


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_thirty_two_loras_are_summed_before_half_precision_rounds_them(bench_for, dtype):
    unet = copy.deepcopy(bench_for("plain").pipeline.unet)
    unet.to(dtype, memory_format=torch.channels_last)
    weight = torch.nn.init.ones_(unet.conv_in.weight)
    place = (weight.data_ptr(), weight.stride())
    bench = bench_for(SimpleNamespace(unet=unet))
    steps = torch.arange(weight.numel()).view(weight.shape) % 2  # alone, each is rounded away
    loras = tuple(Lora(str(number)) for number in range(32))
    for lora in loras:
        bench.attach(lora.name, {"lora_unet_conv_in.diff": (steps * 2**-12).half()})
    bench.loras.activate(loras)
    assert torch.equal(weight, (1 + steps * 2**-7).to(dtype))
    assert (weight.data_ptr(), weight.stride()) == place


def test_weights_depend_on_the_request_alone_even_after_failures(bench_for, monkeypatch):
    bench = bench_for("plain")
    bench.attach_random("dora", "loha", dora="output")
    bench.attach_random("full", "full", seed=1)
    bench.attach_random("text", "lora", seed=2, parts=["text_encoder"])
    request = (Lora("text", 15), Lora("dora", 0.5, 1))
    bench.loras.activate(request)
    first_time = bench.weights()

    def run_out_of_memory_in(loras):
        calls = itertools.count()
        apply = Patch.apply

        def failing(*arguments):
            apply(*arguments)
            if next(calls) == 20:
                raise torch.OutOfMemoryError

        with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
            patch.setattr(Patch, "apply", failing)
            bench.loras.activate(loras)

    for other in ((Lora("full"),), request[::-1], (Lora("text", 15), Lora("dora", 0.5))):
        bench.loras.activate(other)
        assert not bench.has_weights(first_time)
        bench.loras.activate(request)
        assert bench.has_weights(first_time)

    run_out_of_memory_in((Lora("full"),))
    bench.loras.activate(request)
    assert bench.has_weights(first_time)

    for undo in ((), (Lora("dora", 0),)):
        run_out_of_memory_in((Lora("full"),))
        bench.loras.activate(undo)
        assert bench.has_weights(bench.originals)

    bench.loras.activate(request)
    bench.loras.detach("dora")
    assert bench.has_weights(first_time)  # a picture may be being drawn with them
    bench.loras.activate(())
    assert bench.has_weights(bench.originals) and list(bench.loras.stamps) == ["full", "text"]


def test_activating_the_same_loras_again_writes_nothing(bench_for):
    bench = bench_for("plain")
    bench.use(low_rank(KOHYA_QUERY, 8, 8)[0])
    weight = bench.parameters[f"unet.{QUERY}.weight"]
    writes = weight._version
    bench.loras.activate((Lora("x"),))
    assert weight._version == writes


def test_an_overwritten_file_counts_only_once_it_is_attached_again(bench_for):
    bench = bench_for("plain")
    tensors, change = low_rank(KOHYA_QUERY, 8, 8)
    bench.attach("x", tensors)
    loras = (Lora("x"),)
    path = bench.folder / "x.safetensors"
    key = bench.loras.cache_key(loras)
    fingerprints = bench.loras.fingerprints(loras)
    assert key != bench.loras.cache_key((Lora("x", text_scale=0.5),))

    with path.open("r+b") as file:
        file.seek(-128, 2)
        file.write(bytes(128))
    assert not any(tensor.any() for tensor in load_file(path).values())
    bench.loras.activate(loras)
    bench.assert_changes({f"unet.{QUERY}.weight": change})

    bench.loras.attach("x", path, ())
    bench.loras.activate(loras)
    assert bench.has_weights(bench.originals)
    assert bench.loras.cache_key(loras) != key and bench.loras.fingerprints(loras) != fingerprints
