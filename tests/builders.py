"""Small values for tests."""

import base64
import io
import struct
import zlib

import numpy as np
import pillow_heif
from PIL import Image

from amco_ray.core.task import Task, View
from amco_ray.policy.file import Design, PolicyFile
from amco_ray.policy.network import Layer

pillow_heif.register_heif_opener()


def view_of(wait_s, whole_s, setup_s=0.0, batch=1000, load=0.0, tasks=None, seed=0):
    wait_s = np.array(wait_s, float)
    backlog_s = np.where(np.isfinite(wait_s), wait_s, 0)
    return View(
        wait_s=wait_s,
        whole_s=np.array(whole_s, float),
        setup_s=np.zeros(len(wait_s)) + setup_s,
        batch=np.full(len(wait_s), batch),
        backlog_s=backlog_s,
        backlog=backlog_s.copy(),
        tasks=np.array(backlog_s > 0 if tasks is None else tasks, float),
        load=load,
        rng=np.random.default_rng(seed),
    )


def task_of(images=0, station=0, deadline_s=1e9):
    return Task(station, 1.0, images, deadline_s)


def random_policy_file(method="adqn", nodes=5, state="paper", seed=0):
    design = Design(method=method, nodes=nodes, state=state, split="cwa")
    rng, stations = np.random.default_rng(seed), 1 if design.shared else nodes
    layers = [
        Layer(rng.normal(size=(stations, outputs, inputs)), rng.normal(size=(stations, outputs)))
        for inputs, outputs in ((len(design.features), 8), (8, design.outputs))
    ]
    return PolicyFile(design, layers, {})


def saved(image, image_format="PNG", **options):
    buffer = io.BytesIO()
    image.save(buffer, image_format, **options)
    return buffer.getvalue()


def opened(data):
    return Image.open(io.BytesIO(base64.b64decode(data) if isinstance(data, str) else data))


def noise(width=64, height=64, seed=0):
    return Image.fromarray(
        np.random.default_rng(seed).integers(0, 256, (height, width, 3), "uint8")
    )


def box_mask(size=(64, 64), box=(16, 16, 48, 48)):
    mask = Image.new("L", size)
    mask.paste(255, box)
    return mask


def difference(first, second):
    return np.abs(np.asarray(first, int) - np.asarray(second, int)).max()


def png_of(width, height, bits, colour_type, rows):
    def chunk(kind, data):
        checksum = struct.pack(">I", zlib.crc32(kind + data))
        return struct.pack(">I", len(data)) + kind + data + checksum

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, bits, colour_type, 0, 0, 0))
    return (
        b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows, 1)) + chunk(b"IEND", b"")
    )


def deep_png(pixels):
    height, width, channels = pixels.shape
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    return png_of(width, height, 16, (0, 4, 2, 6)[channels - 1], rows)


def deep_pixels(png):
    """Of a 16-bit PNG whose rows are each stored as the difference from the one above."""
    opened(png).verify()
    width, height, bits = struct.unpack(">IIB", png[16:25])
    rows = np.frombuffer(zlib.decompress(png[png.index(b"IDAT") + 4 : -16]), "uint8")
    rows = rows.reshape(height, -1)
    assert (bits, set(rows[:, 0])) == (16, {2})
    return rows[:, 1:].cumsum(0, "uint8").view(">u2").reshape(height, width, -1)
