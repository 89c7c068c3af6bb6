import numpy as np
import pytest

from amco_ray.errors import UserError
from amco_ray.experiments.demo_model import score, train
from amco_ray.service.config import load_service
from amco_ray.service.messages import Order, Source
from amco_ray.service.worker.backends.diffusion import DiffusionBackend
from amco_ray.service.worker.backends.loading import choose_device
from tests.builders import box_mask, difference, noise, saved
from tests.service.worker import tiny_models

ORDER = Order("a red circle", "", 32, 32, 3, 5.0, (1, 2, 3))
SOURCES = [Source(saved(noise(32, 32, seed)), saved(box_mask((32, 32)))) for seed in range(3)]


def load(model, **settings):
    config = load_service(model=str(model), **settings)
    return DiffusionBackend(config, config.node("n"))


def draw(backend, order=ORDER):
    return [image for image, _ in backend.draw(order, lambda: None)]


@pytest.mark.parametrize("kind", ["plain", "inpainting", "xl"])
def test_each_kind_of_model_does_all_three_jobs_whatever_the_batch(tmp_path, kind):
    tiny_models.build(kind).save_pretrained(tmp_path)
    backend = load(tmp_path)
    assert backend.profile.side == 32
    for order in (
        ORDER._replace(width=48),
        ORDER._replace(sources=[each._replace(mask=None) for each in SOURCES], strength=0.7),
        ORDER._replace(sources=SOURCES),
    ):
        together = draw(backend, order)
        assert together[0].size == (order.width, 32)
        assert difference(together[2], draw(backend, order.part([2]))[0]) <= 2
        assert difference(together[2], together[1]) > 10


@pytest.mark.parametrize("kind", ["plain", "inpainting"])
def test_a_single_file_draws_what_its_folder_does(tmp_path, kind):
    (pipeline := tiny_models.build(kind)).save_pretrained(tmp_path / "folder")
    tiny_models.save_single_file(pipeline, tmp_path / "one.safetensors")
    expected = draw(load(tmp_path / "folder"))[0]
    for weights in (tmp_path / "folder").rglob("*.safetensors"):
        weights.unlink()
    single = load(tmp_path / "one.safetensors", model_config_dir=str(tmp_path / "folder"))
    assert difference(draw(single)[0], expected) <= 1


def test_a_hub_id_loads_from_the_users_cache(tmp_path, monkeypatch):
    repository, revision = tmp_path / "models--someone--tiny", "a" * 40
    tiny_models.build("plain").save_pretrained(repository / "snapshots" / revision)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(revision)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert load("someone/tiny").profile.model == "someone/tiny"


@pytest.mark.parametrize("on", [True, False])
def test_the_safety_checker_stays_on_unless_turned_off(tmp_path, on):
    tiny_models.build("checked").save_pretrained(tmp_path)
    backend = load(tmp_path, **({} if on else {"safety_checker": False}))
    for order in (ORDER, ORDER._replace(sources=SOURCES)):
        image, flagged = backend.draw(order, lambda: None)[0]
        assert (flagged, np.asarray(image).any()) == (on, not on)


def test_the_dtype_is_kept_by_all_three_pipelines(tmp_path):
    tiny_models.build("plain").save_pretrained(tmp_path)
    backend = load(tmp_path, dtype="bfloat16")
    assert len(draw(backend, ORDER._replace(sources=SOURCES))) == 3
    assert str(backend._text.unet.dtype) == "torch.bfloat16"


def test_a_pickled_checkpoint_is_refused(tmp_path):
    (tmp_path / "old.ckpt").touch()
    with pytest.raises(UserError, match="can run code"):
        load(tmp_path / "old.ckpt")


def test_a_gpu_that_is_not_there_is_named():
    with pytest.raises(UserError, match=r"cuda:99, but torch finds \d+ CUDA devices"):
        choose_device("cuda:99")


def test_the_demo_model_gets_its_colours_right():
    assert sum(scene.colours_match(image) for scene, image in score.sample(20)) >= 17


def test_the_demo_models_script_saves_a_model_that_loads(tmp_path, monkeypatch):
    monkeypatch.setattr(train, "_SCENES", 8)
    train.main(tmp_path, vae_steps=3, unet_steps=3)
    assert load(tmp_path).profile.side == 64
    assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 10**7
