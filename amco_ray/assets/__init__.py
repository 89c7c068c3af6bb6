"""Data that ships in the package."""

from pathlib import Path

_HERE = Path(__file__).parent
PRESETS = _HERE / "presets"
RECIPES = _HERE / "recipes"
CONSOLE = _HERE / "console"
DEMO_MODEL = _HERE / "demo-model"
DEMO_LORAS = _HERE / "demo-loras"
DEFAULT_POLICY = _HERE / "adqn-rank.safetensors"
