"""`amco repair --recursive` on 10 and on 100 photos of 12 megapixels, with the demo model.

With a folder as its argument, it leaves the photos and the results there.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from PIL import Image, ImageCms, ImageDraw, ImageOps

from benchmarks.progress import clocked
from tests.builders import deep_pixels, deep_png, saved
from tests.commands import AMCO, Background, Serving

SIZE = (4032, 3024)
PROMPT = "a blue background"


def make_photos():
    """Each file, and its upright pixels. They show a blue sky with white damage."""
    mask = Image.new("L", SIZE)
    pen = ImageDraw.Draw(mask)
    for centre in ((60, 60), (3960, 2950), (3000, 400)):
        pen.circle(centre, 16, 255)
    pen.line((400, 2600, 1900, 1800), 255, 5)
    shade = np.linspace(-12, 12, SIZE[0])[:, None] + np.array([40, 80, 220])
    sky = shade + np.random.default_rng(0).normal(0, 1.5, (*SIZE[::-1], 3))
    sky[np.asarray(mask) > 0] = 255
    deep, image = (sky * 257).astype(np.uint16), Image.fromarray(sky.astype(np.uint8))
    exif = Image.Exif()
    exif[0x0112] = 6
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    turned = image.transpose(Image.Transpose.ROTATE_90)
    return mask, deep, {
        "jpg": saved(turned, "JPEG", quality=92, exif=exif, icc_profile=profile),
        "heic": saved(image, "HEIF", quality=60, enc_params={"preset": "ultrafast"}),
        "png": deep_png(deep),
    }  # fmt: skip


def repair(folder, count, files, service):
    tree, out = folder / f"in-{count}", folder / f"out-{count}"
    for index in range(count):
        ending = list(files)[index % len(files)]
        (path := tree / f"day {index // 5}" / f"{index}.{ending}").parent.mkdir(0o777, True, True)
        path.write_bytes(files[ending])
    flags = ["--mask", folder / "mask.png", "--out", out, "--prompt", PROMPT, "--steps", 4]
    started, peaks = time.perf_counter(), np.zeros(2)
    command = [*AMCO, "repair", tree, "--recursive", *flags, "--url", service.url]
    with clocked(f"Repairing {count} photos"), Background(*command) as client:
        while not psutil.wait_procs([client.process], 0.25)[0]:
            sizes = [sum(p.memory_info().rss for p in each.family()) for each in (client, service)]
            peaks = np.maximum(peaks, sizes)
        print(client.output.splitlines()[-1])
    assert len(list(out.rglob("*.png"))) == count
    client_mb, service_mb = peaks / 2**20
    took_s = time.perf_counter() - started
    print(f"{count}: {took_s:.0f} s; peaks of {client_mb:.0f} MB, and {service_mb:.0f} MB serving")
    return tree, out


def main():
    with tempfile.TemporaryDirectory() as temporary, Serving() as service:
        folder = Path(sys.argv[1] if sys.argv[1:] else temporary)
        mask, deep, files = make_photos()
        mask.save(folder / "mask.png")
        outside = np.asarray(mask) == 0
        tree, out = repair(folder, 10, files, service)
        for path in tree.rglob("*.*"):
            result = (out / path.relative_to(tree)).with_suffix(".png")
            if path.suffix == ".png":
                before, after = deep, deep_pixels(result.read_bytes())
            else:
                before, after = ImageOps.exif_transpose(Image.open(path)), Image.open(result)
            assert (np.asarray(before)[outside] == np.asarray(after)[outside]).all(), path
        print("outside the masks, the ten are identical")
        repair(folder, 100, files, service)


if __name__ == "__main__":
    main()
