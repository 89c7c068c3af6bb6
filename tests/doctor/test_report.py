"""The doctor's text, for what only a GPU or a rare fault would give."""

import pytest

from amco_ray.doctor.findings import Fault, ModelResult, Performance
from amco_ray.doctor.redaction import Redactor
from amco_ray.doctor.report import Report
from amco_ray.service.config import load_service
from amco_ray.service.profiles import MemorySaving


def lines_for(outcome, redactor=None):
    lines = []
    Report(lines.append, redactor or Redactor()).add(ModelResult("m", outcome))
    return [line[13:] for line in lines]


def test_a_model_on_a_small_card_shows_its_memory_and_savings():
    performance = Performance(
        family="sdxl",
        size=(1024, 1024),
        steps=20,
        load_s=12.34,
        image_s=41.0,
        is_estimate=True,
        weights_bytes=6.9e9,
        peak_gpu_bytes=5_500_000_000,
        memory_savings=(MemorySaving((1024, 1024), True, "blocks"),),
        warnings=(),
        peak_ram_bytes=900_000_000,
    )
    assert lines_for(performance) == [
        "m (sdxl): draws 1024x1024 at 20 steps in about 41 s, and loads in 12.3 s",
        "6.9 GB of weights, 5.5 GB on the GPU at most, 900 MB of RAM while drawing",
        "To fit in memory: tiled decode and offloaded by blocks at 1024x1024",
    ]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("proxy http://me:p@ss@proxy:3128 refused", "proxy http://[hidden]@proxy:3128 refused"),
        ("not 'me:pass@pc:7860'", "not '[hidden]@pc:7860'"),
        ("403 for https://cdn/m?Signature=abc", "403 for https://cdn/m?[hidden]"),
        ("sent Bearer abcdefgh123", "sent Bearer [hidden]"),
        ('422: {"negative_prompt": "my \\"cat', '422: {"negative_prompt": [hidden]'),
        ("bad token from-the-environment.", "bad token [hidden]."),
        ("p%C3%A4ss%20word, p\\u00e4ss word, päss word", "[hidden], [hidden], [hidden]"),
        ("bWU6cMOkc3Mgd29yZA==", "[hidden]"),
        ("key 64 for 640x640", "key [hidden] for 640x640"),
        ("no http://pc:7860/tunnel/x", "no [hidden]/x"),
        ("cannot read /home/ada/m", "cannot read ~/m"),
        ("x" * 595 + "from-the-environment", "x" * 595 + "[hidd"),
    ],
)
def test_secrets_are_hidden_in_causes_and_in_details(text, shown, tmp_path, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", "from-the-environment")
    monkeypatch.setenv("AMCO_API_KEY", "64")
    monkeypatch.setenv("HOME", "/home/ada")
    key_file = tmp_path / "key"
    key_file.write_text("me:päss word\n")
    node = {"name": "pc", "remote": "http://pc:7860/tunnel", "remote_key_file": key_file}
    redactor = Redactor()
    redactor.add_secrets_of(load_service(nodes=[node]))
    cause, detail = lines_for(Fault("error", text, (text,)), redactor)[:2]
    assert cause == f"m: {shown}"
    assert detail.startswith(f"| {shown}")
