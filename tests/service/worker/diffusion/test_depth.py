"""A single file takes no configs that would leave some of its blocks out."""

import json

import pytest
import torch
from diffusers import UNet2DConditionModel

from amco_ray.service.config import load_service
from amco_ray.service.worker.library.depth import depth_of_config
from amco_ray.service.worker.library.library import ModelLibrary
from tests.service.worker import model_files, tiny_models
from tests.service.worker.model_files import copy_configs, hollow, save, write_json

SDXL_LEVELS = {
    "down_block_types": ["DownBlock2D", "CrossAttnDownBlock2D", "CrossAttnDownBlock2D"],
    "up_block_types": ["CrossAttnUpBlock2D", "CrossAttnUpBlock2D", "UpBlock2D"],
    "block_out_channels": [32, 32, 32],
}
SSD_1B = SDXL_LEVELS | {
    "transformer_layers_per_block": [[1], [2, 2], [4, 4]],
    "reverse_transformer_layers_per_block": [[4, 4, 10], [2, 1, 1], 1],
    "mid_block_type": "UNetMidBlock2D",
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A tiny model, and its folder."""
    pipeline = tiny_models.build("plain")
    pipeline.save_pretrained(folder := tmp_path_factory.mktemp("plain"))
    return pipeline, folder


def model_in(models_dir, **settings):
    config = load_service(models_dir=models_dir, model_settings={"one": settings})
    library = ModelLibrary(config, config.node("n"), None, lambda repository, download: None)
    return library.models["one"]


@pytest.mark.parametrize(
    "settings",
    [
        {"block_out_channels": [32] * 4},
        {"block_out_channels": [32] * 4, "layers_per_block": [1, 2, 1, 1], "mid_block_type": None},
        SDXL_LEVELS | {"transformer_layers_per_block": [1, 2, 10]},
        SSD_1B,
    ],
)
def test_a_unets_config_gives_as_many_blocks_as_diffusers_builds(settings):
    with torch.device("meta"):
        unet = UNet2DConditionModel(**settings)
    blocks = [part for part in unet.modules() if type(part).__name__ == "BasicTransformerBlock"]
    assert depth_of_config("unet", json.loads(unet.to_json_string())) == len(blocks)


@pytest.mark.parametrize(
    ("part", "settings", "problem_if_chosen"),
    [
        ("unet", {"mid_block_type": None}, "unet has 4 blocks, and the folder's has 3"),
        ("unet", {"transformer_layers_per_block": 2}, "unet has 4 blocks, and the folder's has 8"),
        ("vae", {"layers_per_block": 0}, "vae has 4 blocks, and the folder's has 2"),
        ("vae", {"_class_name": "AutoencoderTiny"}, "VAE is an AutoencoderTiny"),
        ("text_encoder", {"num_hidden_layers": 1}, None),
    ],
)
def test_a_folder_of_another_structure_lends_nothing(
    tmp_path, saved, part, settings, problem_if_chosen
):
    pipeline, folder = saved
    write_json(copy_configs(folder, tmp_path / "another") / part / "config.json", **settings)
    same = copy_configs(folder, tmp_path / "same")
    save(model_files.checkpoint_tensors(pipeline), tmp_path / "one.safetensors")
    assert model_in(tmp_path).metadata.config_dir == same
    problem = model_in(tmp_path, config_dir="another").info.problem
    assert problem_if_chosen in problem if problem_if_chosen else not problem


def test_sd2s_text_encoder_may_have_one_block_more_than_its_config(tmp_path, saved):
    pipeline, folder = saved
    configs = copy_configs(folder, tmp_path / "configs")
    write_json(configs / "text_encoder" / "config.json", num_hidden_layers=1)
    save(model_files.checkpoint_tensors(pipeline, open_clip=True), tmp_path / "one.safetensors")
    assert model_in(tmp_path).metadata.config_dir == configs


def test_a_text_encoder_in_a_file_of_its_own_must_have_the_configs_depth(tmp_path, saved):
    pipeline, folder = saved
    copy_configs(folder, tmp_path / "diffusers" / "configs")
    tensors = model_files.checkpoint_tensors(pipeline)
    without_encoder = {name: tensor for name, tensor in tensors.items() if "cond_stage" not in name}
    save(without_encoder, tmp_path / "checkpoints" / "one.safetensors")
    encoder = model_files.clip_tensors(pipeline.text_encoder)
    shapes = {name: list(tensor.shape) for name, tensor in encoder.items()}
    deeper = shapes | {"text_model.encoder.layers.2.mlp.fc1.weight": [16, 16]}
    hollow(tmp_path / "clip" / "clip_l.safetensors", deeper)
    fitting = hollow(tmp_path / "clip" / "tuned.safetensors", shapes)
    assert model_in(tmp_path).metadata.single_file.part_files == {"text_encoder": fitting}
