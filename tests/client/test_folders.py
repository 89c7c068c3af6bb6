"""`amco repair` on trees of real kinds of file."""

import numpy as np
import pytest
from PIL import Image, ImageFilter

from tests.builders import box_mask, deep_pixels, deep_png, noise, saved
from tests.client.proxy import Proxy
from tests.service.harness import Local, Scripted


@pytest.fixture
def tree(tmp_path):
    for name in ("a.png", "2024/May trip/IMG_1.HEIC", "2024/b.avif"):
        (path := tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        noise().save(path)
    (tmp_path / "in" / "clip.mov").touch()
    (tmp_path / "in" / "2024" / "back").symlink_to("..")
    box_mask().filter(ImageFilter.GaussianBlur(3)).save(tmp_path / "mask.png")
    return tmp_path


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*.png"))


def test_what_is_passed_over_is_named(amco, local, tree):
    done = amco("repair", "in", "--mask", "mask.png", "--out", "out", "--url", local.url)
    assert "Skipped sub-folders: '2024'; --recursive" in done.err
    assert "Skipped files: 'clip.mov'" in done.err
    assert "Warning for 'a.png': The mask has soft edges" in done.err
    assert (done.status, files_in(tree / "out")) == (0, ["a.png"])


def test_recursive_mirrors_the_tree_and_leaves_its_own_results_alone(amco, local, tree):
    flags = ["repair", "in", "--recursive", "--mask", "mask.png", "--out", "in/out", "--soft-mask"]
    assert "soft edges" not in amco(*flags, "--url", local.url, "--seed", -1).err
    assert amco(*flags, "--url", local.url).out.startswith("0 repaired, 3 done before")
    assert files_in(tree / "in" / "out") == ["2024/May trip/IMG_1.png", "2024/b.png", "a.png"]


def test_a_tree_of_masks_mirrors_the_pictures(amco, local, tree):
    (tree / "masks" / "2024").mkdir(parents=True)
    for name in ("a.png", "2024/B.png", "IMG_1.png"):
        box_mask().save(tree / "masks" / name)
    done = amco("repair", "in", "-r", "--mask", "masks", "--out", "out", "--url", local.url)
    assert "'2024/May trip/IMG_1.HEIC': the masks have none of its name" in done.err
    assert files_in(tree / "out") == ["2024/b.png", "a.png"]


def test_a_file_too_large_to_send_is_still_repaired_at_full_depth(amco, tmp_path):
    pixels = np.random.default_rng(0).integers(0, 2**16, (500, 500, 3), "uint16")
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "scan.png").write_bytes(deep_png(pixels))
    (tmp_path / "mask.png").write_bytes(saved(mask := box_mask((500, 500))))
    with Local(Scripted(), limits={"body_mb": 1}) as local:
        amco("repair", "in", "--mask", "mask.png", "--out", "out", "--url", local.url)
    changed = (deep_pixels((tmp_path / "out" / "scan.png").read_bytes()) != pixels).any(2)
    assert (changed == np.asarray(mask, bool)).all()


@pytest.mark.parametrize(
    ("limit", "pictures_in_requests", "summary"),
    [(None, [6], "6 repaired"), (2 * 64 * 64, [2, 2, 1], "5 repaired")],
)
def test_requests_stay_within_the_pixels_that_the_service_names(
    amco, local, tmp_path, limit, pictures_in_requests, summary
):
    def name_the_limit(cluster):
        cluster["limits"].pop("request_pixels", None)
        if limit:
            cluster["limits"]["request_pixels"] = limit

    for folder in ("in", "masks"):
        (tmp_path / folder).mkdir()
    for name, side in zip("abcdef", (64, 64, 64, 96, 64, 64), strict=True):
        noise().resize((side, side)).save(tmp_path / "in" / f"{name}.png")
        box_mask((side, side)).save(tmp_path / "masks" / f"{name}.png")
    with Proxy(local.url) as proxy:
        proxy.edit_cluster = name_the_limit
        done = amco("repair", "in", "--mask", "masks", "--out", "out", "--url", proxy.url)
    assert [body.count(b'; name="image"') for body in proxy.posts] == pictures_in_requests
    assert done.out.startswith(summary)
    assert ("'d.png': its 9216 pixels are above" in done.err) == bool(limit)


def test_generate_prints_each_warning_once(amco, local):
    done = amco(
        "generate", "x", "-n", 3, "--size", "256X256", "--format", "JPG", "--url", local.url
    )
    assert done.err.count("Warning: Drawn at 64x64") == 1
    assert Image.open(done.out.split()[0]).format == "JPEG"
