"""A model's weights as they are read, judged by diffusers, and what else a load may touch."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch
from diffusers import DiffusionPipeline
from diffusers.loaders import single_file_utils
from safetensors.torch import load_file, save_file
from transformers import CLIPConfig, CLIPModel

from amco_ray.service.worker.backends.diffusion.building import WeightFormat, WithoutWeights, fill
from amco_ray.service.worker.backends.diffusion.loading import load_pipeline
from tests.service.worker import model_files, tiny_models
from tests.service.worker.diffusion.test_model_files import library_of
from tests.service.worker.model_files import UNET, prefixed, save, write_json


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """A folder of each kind, and a single file of some, in float32 so that a load must round."""
    root = tmp_path_factory.mktemp("models")
    for kind in ("checked", "xl", "sd3", "flux"):
        pipeline = tiny_models.build(kind)
        pipeline.save_pretrained(root / kind)
        if kind == "sd3":
            tensors = prefixed(UNET, model_files.sd3_transformer_tensors(pipeline.transformer))
            tensors |= prefixed("vae.", tiny_models.original_vae_tensors(pipeline.vae))
            for name, encoder in model_files.sd3_encoder_tensors(pipeline).items():
                tensors |= prefixed(f"text_encoders.{name}.transformer.", encoder)
            save(tensors, root / "sd3 file.safetensors")
        elif kind != "flux":
            save(model_files.checkpoint_tensors(pipeline), root / f"{kind} file.safetensors")
    return root


def load(models, name, dtype=torch.float32, **options):
    metadata = library_of(models).models[name].metadata
    return load_pipeline(metadata, "cpu", dtype, **options)


def modules_of(pipeline):
    parts = pipeline.components.items()
    return {name: part for name, part in parts if isinstance(part, torch.nn.Module)}


def assert_same(module, expected):
    tensors, expected_tensors = (
        dict((*model.named_parameters(remove_duplicate=False), *model.named_buffers()))
        for model in (module, expected)
    )
    torch.testing.assert_close(tensors, expected_tensors, rtol=0, atol=0)
    assert not module.training


def assert_same_as_diffusers(pipeline, folder, dtype=torch.float32, **options):
    expected = modules_of(DiffusionPipeline.from_pretrained(folder, dtype=dtype, **options))
    assert modules_of(pipeline).keys() == expected.keys()
    for name, module in modules_of(pipeline).items():
        assert_same(module, expected[name])


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("checked", torch.float32),
        ("xl", torch.bfloat16),
        ("sd3", torch.float16),
        ("flux", torch.bfloat16),
    ],
)
def test_a_folders_weights_are_the_bits_that_diffusers_reads(models, kind, dtype):
    assert_same_as_diffusers(load(models, kind, dtype), models / kind, dtype)


@pytest.mark.parametrize(
    ("kind", "dtype"), [("checked", torch.float32), ("xl", torch.bfloat16), ("sd3", torch.float16)]
)
def test_a_single_files_weights_are_the_bits_that_diffusers_reads(models, kind, dtype):
    tensors = load_file(models / f"{kind} file.safetensors")
    for part, module in modules_of(load(models, f"{kind} file", dtype)).items():
        options = {"config": str(models / kind), "subfolder": part, "torch_dtype": dtype}
        if part == "text_encoder_3":
            create = single_file_utils.create_diffusers_t5_model_from_checkpoint
        else:
            create = single_file_utils.create_diffusers_clip_model_from_ldm
        # The tiny CLIPs are equally wide, so diffusers would take the first for the second.
        first_clip = ("conditioner.embedders.0.", "text_encoders.clip_l.")
        skipped = first_clip if part == "text_encoder_2" else ()
        of_part = {name: tensor for name, tensor in tensors.items() if not name.startswith(skipped)}
        if part.startswith("text_encoder"):
            assert_same(module, create(type(module), of_part, **options))
        else:
            assert_same(module, type(module).from_single_file(of_part, **options))


@pytest.mark.parametrize("variant", [None, "fp16"])
def test_shards_variants_and_pickles_are_read_as_diffusers_reads_them(tmp_path, variant):
    folder = tmp_path / "m"
    tiny_models.build("plain").save_pretrained(folder, variant=variant, max_shard_size="40KB")
    if not variant:
        tensors = {}
        for path in list((folder / "text_encoder").glob("model*")):
            tensors |= load_file(path) if path.suffix == ".safetensors" else {}
            path.unlink()
        torch.save(prefixed("text_model.", tensors), folder / "text_encoder" / "pytorch_model.bin")
    assert len(list((folder / "unet").glob("*.safetensors"))) > 1
    library = library_of(None, model=str(folder))  # only a model that is named may be pickled
    pipeline = load_pipeline(library.models["m"].metadata, "cpu", torch.float32)
    assert_same_as_diffusers(pipeline, folder, variant=variant)


def test_a_folder_that_was_saved_over_is_read_as_diffusers_reads_it(tmp_path):
    folder = tmp_path / "m"
    old, new = (tiny_models.build("plain", seed) for seed in (0, 1))
    old.save_pretrained(folder)
    new.unet.save_pretrained(folder / "unet", max_shard_size="40KB")
    old.text_encoder.save_pretrained(folder / "text_encoder", max_shard_size="5KB")
    new.text_encoder.save_pretrained(folder / "text_encoder")
    assert (folder / "text_encoder" / "model.safetensors.index.json").exists()
    assert_same_as_diffusers(load(tmp_path, "m"), folder)


def test_a_text_encoders_file_may_hold_the_whole_of_clip(tmp_path):
    pipeline = tiny_models.build("plain")
    pipeline.save_pretrained(tmp_path / "m")
    config = CLIPConfig(
        text_config=pipeline.text_encoder.config.to_dict(),
        vision_config=tiny_models.CLIP | {"image_size": 32, "patch_size": 16},
    )
    save_file(CLIPModel(config).state_dict(), tmp_path / "m" / "text_encoder" / "model.safetensors")
    assert_same_as_diffusers(load(tmp_path, "m"), tmp_path / "m")


def test_a_config_that_does_not_describe_the_weights_is_refused(tmp_path, models):
    config = shutil.copytree(models / "xl", tmp_path / "m") / "text_encoder" / "config.json"
    write_json(config, intermediate_size=5)
    with pytest.raises(ValueError, match=r"fc1.weight has the shape .* asks for \[5, 16\]"):
        load(tmp_path, "m")
    write_json(config, quantization_config={"load_in_4bit": True})
    with pytest.raises(ValueError, match="its text_encoder is quantised"):
        load(tmp_path, "m")


def test_a_weight_is_cast_laid_out_and_shared_by_the_layers_that_shared_it():
    with WithoutWeights():
        layers = torch.nn.ModuleList(torch.nn.Conv2d(4, 4, 3, bias=False) for _ in range(2))
        layers[1].weight = layers[0].weight
    source = torch.randn(4, 4, 3, 3)
    weight_format = WeightFormat(torch.bfloat16, channels_last=True)
    fill(layers, {"0.weight": source}, weight_format, on_progress=lambda: None)
    expected = source.to(torch.bfloat16, memory_format=torch.channels_last)
    assert layers[1].weight is layers[0].weight
    torch.testing.assert_close(layers[0].weight.data, expected, rtol=0, atol=0, check_stride=True)


def torch_state():
    """What diffusers, transformers and accelerate change while they build a module."""
    return (
        torch.nn.Module.register_parameter,
        torch.nn.init.kaiming_uniform_,
        torch.linspace,
        torch.get_default_dtype(),
        torch.utils._device.CURRENT_DEVICE,
        torch.get_rng_state().numpy().tobytes(),
    )


@pytest.mark.parametrize("name", ["checked", "sd3 file"])
def test_a_load_changes_nothing_that_another_thread_could_see(models, name):
    def note_state(module, name, parameter):
        if threading.current_thread() is not threading.main_thread():
            states.add(torch_state())

    states = set()
    before = torch_state()
    with (
        torch.nn.modules.module.register_module_parameter_registration_hook(note_state),
        ThreadPoolExecutor(1) as thread,
    ):
        thread.submit(load, models, name, torch.float16).result()
    assert states == {before} and torch_state() == before


class GivenUp(Exception):
    pass


def mapped_files(folder):
    return [region.path for region in psutil.Process().memory_maps() if str(folder) in region.path]


@pytest.mark.parametrize("name", ["xl", "xl file"])
def test_a_load_reports_each_tensor_may_be_given_up_and_keeps_no_file(tmp_path, models, name):
    def count_down():
        nonlocal calls_left
        calls_left -= 1
        if not calls_left:
            raise GivenUp

    shutil.copytree(models / "xl", tmp_path / "xl")
    shutil.copy(models / "xl file.safetensors", tmp_path)
    calls_left = 0
    pipeline = load(tmp_path, name, on_progress=count_down)
    calls = -calls_left
    assert calls >= sum(len(module.state_dict()) for module in modules_of(pipeline).values())
    assert not mapped_files(tmp_path)
    for calls_left in (1, calls // 2, calls):  # noqa: B007
        with pytest.raises(GivenUp):
            load(tmp_path, name, on_progress=count_down)
        assert not mapped_files(tmp_path)
        assert not torch.nn.Linear(1, 1).weight.is_meta
