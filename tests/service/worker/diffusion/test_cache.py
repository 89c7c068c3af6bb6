"""Models that wait in the host's RAM, and reading them beside a drawing."""

import gc
import math
import os
import shutil
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from safetensors.torch import save_file

from amco_ray.core.memory import MemoryState
from amco_ray.service.messages import DrawRequest, Lora
from amco_ray.service.worker import host_ram
from amco_ray.service.worker.backends.diffusion import devices, reader
from amco_ray.service.worker.backends.diffusion.budget import MemoryBudget
from amco_ray.service.worker.backends.protocol import CannotLoad
from amco_ray.service.worker.calibration import calibrate
from amco_ray.service.worker.host_ram import HostRam
from tests.builders import difference
from tests.service.worker import tiny_models
from tests.service.worker.real_backends import load, real_backend
from tests.service.worker.small_card import SmallCard

A = DrawRequest("a red circle", "", 16, 16, 2, 5.0, (1,), model="a", sampler="Euler a")
B = A._replace(model="b")
C = A._replace(model="c")
INKED_A = A._replace(loras=(Lora("ink"),))
INKED_B = B._replace(loras=(Lora("ink"),))
SHORT_OF_RAM = HostRam(total_bytes=16e9, free_bytes=1e9)
AMPLE_RAM = HostRam(total_bytes=16e9, free_bytes=8e9)


@pytest.fixture(scope="module")
def disk(tmp_path_factory):
    root = tmp_path_factory.mktemp("disk")
    for seed, name in enumerate("abc"):
        pipeline = tiny_models.build("plain", seed)
        pipeline.save_pretrained(root / "models" / name)
    tiny_models.save_single_file(pipeline, root / "models" / "single.safetensors")
    tiny_models.save_lora(pipeline, root / "loras" / "ink.safetensors")
    tiny_models.save_lora(pipeline, root / "loras" / "oil.safetensors", seed=1)
    (root / "vaes").mkdir()
    save_file(pipeline.vae.state_dict(), root / "vaes" / "other.safetensors")
    return root


@pytest.fixture
def reads(monkeypatch):
    """The names of the models that have been read from the disk, in order."""
    names = []
    load_pipeline = reader.load_pipeline

    def counted(metadata, *arguments):
        names.append(metadata.path.stem)
        return load_pipeline(metadata, *arguments)

    monkeypatch.setattr(reader, "load_pipeline", counted)
    return names


def backend_on(disk, **more):
    folders = {f"{kind}_dir": disk / kind for kind in ("models", "loras", "vaes")}
    return real_backend(**folders | {"max_loaded": 1} | more)


def draw(backend, request, on_step=lambda: None):
    load(backend, request)
    return backend.draw(request, on_step)[0].image


def read_ahead(backend, request, on_progress=lambda: None):
    return backend.read_ahead(request.shape, backend.memory_state(), on_progress)


def test_a_cached_model_comes_back_with_its_loras_and_without_a_read(disk, reads):
    backend = backend_on(disk)
    plain = draw(backend, A)
    inked = draw(backend, INKED_A)
    from_disk = load(backend, B)
    assert backend.memory_state() == MemoryState(("b",), (("a", "ink"),), cached=("a",))
    from_cache = load(backend, INKED_A)
    assert from_disk.model_s > from_disk.to_device_s
    assert (from_cache.model_s, from_cache.loras_s) == (None, ()) and from_cache.to_device_s > 0
    assert difference(draw(backend, INKED_A), inked) == 0
    assert difference(draw(backend, A), plain) == 0 < difference(plain, inked)
    assert reads == ["a", "b"]


def test_only_what_is_to_be_kept_stays_cached(disk, reads):
    backend = backend_on(disk)
    load(backend, B)
    backend.load(C, MemoryState(("c",), cached=("b",)))
    assert backend.memory_state() == MemoryState(("c",), cached=("b",))
    backend.read_ahead(A.shape, MemoryState(("c",), cached=("a",)), lambda: None)
    assert backend.memory_state() == MemoryState(("c",), cached=("a",))
    assert reads == ["a", "b", "c", "a"]


def test_freeing_a_model_collects_it_without_a_walk_over_the_libraries(disk, monkeypatch):
    denoisers = []
    load_pipeline = reader.load_pipeline

    def watched(*arguments):
        pipeline = load_pipeline(*arguments)
        denoisers.append(weakref.ref(pipeline.unet))
        return pipeline

    monkeypatch.setattr(reader, "load_pipeline", watched)
    backend = backend_on(disk, max_cached=0)
    draw(backend, A)
    backend_on(disk)  # a later backend must not exempt this one's model
    draw(backend, B)
    assert denoisers[0]() is None
    assert not any(walked is torch.nn.Module for walked in gc.get_objects())


def test_a_model_is_freed_while_another_thread_is_freeing_one():
    class Model:
        def __init__(self):
            self.itself = self

    def free_slowly():
        freeing.set()
        time.sleep(0.3)

    freeing = threading.Event()
    first = Model()
    second = Model()
    weakref.finalize(first, free_slowly)
    watched = weakref.ref(second)
    del first
    with ThreadPoolExecutor(1) as pool:
        pool.submit(devices.release_memory, "cpu")
        assert freeing.wait(30)
        del second
        devices.release_memory("cpu")
        assert watched() is None


def test_calibration_times_the_load_from_the_disk_and_from_the_cache(disk):
    cost = calibrate(backend_on(disk, steps=1), max_batch=1, on_step=lambda: None)
    assert 0 < cost.cached_loads_s["a"] < cost.loads_s["a"]


def test_with_no_cache_nothing_stays_in_the_hosts_ram(disk, monkeypatch):
    with SmallCard().installed(monkeypatch):
        backend = backend_on(disk, max_cached=0)
        load(backend, B)
        assert backend.memory_state() == MemoryState(("b",))
        assert backend._tiers.host_bytes() == 0
    assert (backend.profile.max_cached, backend.profile.cache_room_bytes) == (0, 0)


def test_leaving_a_card_frees_it_and_copies_no_weights_back(disk, monkeypatch):
    styled = INKED_A._replace(vae="other")
    with SmallCard().installed(monkeypatch) as card:
        backend = backend_on(disk)
        plain = draw(backend, A)
        load(backend, B)
        one_model_bytes = card.used_bytes
        card.largest_copied_back_bytes = 0
        first = draw(backend, styled)
        load(backend, B)
        assert card.used_bytes == pytest.approx(one_model_bytes, rel=0.01)
        assert card.largest_copied_back_bytes == 16 * 16 * 3 * 4  # the picture
        assert difference(draw(backend, A), plain) == 0 < difference(first, plain)
        assert difference(draw(backend, styled), first) == 0


def test_a_model_that_was_read_ahead_needs_no_file_and_leaves_the_card_alone(
    disk, tmp_path, monkeypatch
):
    request = INKED_B._replace(vae="other")
    expected = draw(backend_on(disk), request)
    copied_disk = shutil.copytree(disk, tmp_path / "disk")
    with SmallCard().installed(monkeypatch) as card:
        backend = backend_on(copied_disk)
        used_bytes = card.used_bytes
        card.peak_bytes = used_bytes
        times = read_ahead(backend, request)
        assert times.model_s > 0 and len(times.loras_s) == 1 and card.peak_bytes == used_bytes
        assert backend.memory_state() == MemoryState(("a",), (("b", "ink"),), cached=("b",))
        shutil.rmtree(copied_disk)
        assert difference(draw(backend, request), expected) == 0


@pytest.mark.parametrize("model", ["b", "single"])
def test_reading_changes_nothing_that_a_drawing_depends_on(disk, monkeypatch, model):
    """Each of these holds for the whole process, and diffusers' own loaders change them."""
    backend = backend_on(disk, dtype="bfloat16")
    dtypes = []
    monkeypatch.setattr(torch, "set_default_dtype", dtypes.append)
    random_state = torch.get_rng_state()
    patched = []
    register_parameter = torch.nn.Module.register_parameter

    def on_new_parameter(module, name, parameter):
        patched.append(torch.nn.Module.register_parameter is not register_parameter)

    with torch.nn.modules.module.register_module_parameter_registration_hook(on_new_parameter):
        read_ahead(backend, INKED_A._replace(model=model, vae="other"))
    assert not dtypes and patched and not any(patched)
    assert torch.equal(torch.get_rng_state(), random_state)


def test_reads_between_a_pictures_steps_leave_it_as_it_is(disk):
    backend = backend_on(disk, dtype="bfloat16")
    request = INKED_A._replace(steps=3)
    expected = draw(backend, request)
    ahead = [A._replace(loras=(Lora("oil"),)), INKED_B, C]
    keep_no_loras = MemoryState(("a",), cached=("b", "c"))
    with ThreadPoolExecutor(1) as thread:

        def read_next():
            shape = ahead.pop(0).shape
            thread.submit(backend.read_ahead, shape, keep_no_loras, lambda: None).result()

        assert difference(draw(backend, request, read_next), expected) == 0
    assert backend.memory_state() == MemoryState(("a",), (("a", "ink"),), cached=("b", "c"))


def test_a_read_that_is_given_up_blames_no_file(disk):
    def give_up():
        raise KeyError("enough")

    backend = backend_on(disk)
    with pytest.raises(KeyError, match="enough"):
        read_ahead(backend, B, give_up)
    assert not backend.memory_state().cached and not backend.profile.models["b"].problem


def test_a_cached_model_whose_file_has_changed_is_read_again(disk, tmp_path):
    copied_disk = shutil.copytree(disk, tmp_path / "disk")
    backend = backend_on(copied_disk)
    expected = draw(backend, B)
    shutil.copytree(disk / "models" / "b", copied_disk / "models" / "a", dirs_exist_ok=True)
    os.utime(copied_disk / "models" / "a" / "model_index.json")
    backend.rescan()
    assert backend.memory_state().cached == ("a",)
    assert difference(draw(backend, A), expected) == 0

    shutil.rmtree(copied_disk / "models" / "b")
    backend.rescan()
    backend.trim_cache()
    assert not backend.memory_state().cached
    with pytest.raises(CannotLoad, match="no longer there"):
        read_ahead(backend, B)


def test_the_cache_gives_way_until_the_host_has_enough_ram(disk, monkeypatch):
    backend = backend_on(disk)
    load(backend, B)
    load(backend, C)
    profile = backend.profile
    backend.trim_cache()
    assert backend.memory_state().cached == ("a", "b")

    def ram():
        return SHORT_OF_RAM if len(backend.memory_state().cached) > 1 else AMPLE_RAM

    monkeypatch.setattr(host_ram, "read_host_ram", ram)
    backend.trim_cache()
    assert backend.memory_state() == MemoryState(("c",), cached=("b",))
    assert backend.profile == profile


def test_a_cards_model_gives_up_its_copy_last_and_still_draws(disk, monkeypatch):
    with SmallCard().installed(monkeypatch):
        backend = backend_on(disk)
        plain = draw(backend, A)
        draw(backend, INKED_A)
        monkeypatch.setattr(host_ram, "read_host_ram", lambda: SHORT_OF_RAM)
        backend.trim_cache()
        assert backend._tiers.host_bytes() == 0
        assert difference(draw(backend, A), plain) == 0
        load(backend, B)
        assert backend.memory_state() == MemoryState(("b",))


@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_read_ahead_stops_when_ram_is_short_and_blames_no_file(disk, monkeypatch, from_the_start):
    def run_short():
        monkeypatch.setattr(host_ram, "read_host_ram", lambda: SHORT_OF_RAM)

    backend = backend_on(disk)
    if from_the_start:
        run_short()
    with pytest.raises(MemoryError):
        read_ahead(backend, B, run_short)
    assert backend.memory_state() == MemoryState(("a",))
    assert not backend.profile.models["b"].problem


@pytest.mark.parametrize(
    ("max_loaded", "max_cached", "is_one_memory", "sizes", "rooms"),
    [
        (None, None, False, [30] * 9, (70, 50)),
        (None, 4, False, [30] * 9, (70, 70)),
        (None, 0, True, [30] * 9, (70, 0)),
        (None, None, True, [30, 30], (70, 50)),  # no model is ever in both
        (None, None, True, [30, 20, 20, 20, 500], (40, 30)),
        (None, None, True, [40, 40], (70, 0)),
        (1, None, True, [30, 20, 20, 20], (math.inf, 40)),
        (3, None, True, [30] * 9, (math.inf, 0)),
    ],
)
def test_one_memory_is_never_counted_twice(max_loaded, max_cached, is_one_memory, sizes, rooms):
    budget = MemoryBudget(max_loaded, max_cached, 100, 100, is_one_memory)
    assert budget.rooms(sizes) == pytest.approx(rooms)
