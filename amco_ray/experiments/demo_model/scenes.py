"""Scenes of one coloured shape on a plain background: drawing, describing and checking them."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

SIDE = 64
COLOURS = {
    "red": (220, 40, 40),
    "green": (40, 170, 70),
    "blue": (40, 80, 220),
    "yellow": (245, 220, 50),
    "purple": (140, 60, 180),
    "orange": (245, 140, 30),
    "white": (240, 240, 240),
    "black": (25, 25, 25),
}
SHAPES = ("circle", "square", "triangle", "cross")
STYLES = ("framed", "hollow")  # one for each demo LoRA
# The first is the full form. The others teach the model to cope with terser prompts.
PHRASINGS = (
    "a {colour} {shape} on a {background} background",
    "{colour} {shape} on {background}",
    "a {colour} {shape} on {background}",
    "a {colour} {shape}",
    "a {shape} on a {background} background",
)
_OVERSAMPLE = 4
# The outlines are about the origin, for a radius of 1.
_ARM = 0.33  # half the width of a cross's arm
_CROSS_CORNER = np.array([(_ARM, -1), (_ARM, -_ARM), (1, -_ARM)])
_QUARTER_TURN = np.array([(0, 1), (-1, 0)])
_OUTLINES = {
    "square": 0.85 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]),
    "triangle": np.array([(0, -1.05), (1.1, 0.9), (-1.1, 0.9)]),
    "cross": np.vstack(
        [_CROSS_CORNER @ np.linalg.matrix_power(_QUARTER_TURN, turns) for turns in range(4)]
    ),
}


@dataclass(frozen=True)
class Scene:
    """One shape of one colour, on a background of another."""

    colour: str
    shape: str
    background: str

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Scene":
        colour, background = rng.choice(list(COLOURS), 2, replace=False)
        return cls(str(colour), str(rng.choice(SHAPES)), str(background))

    def prompt(self, phrasing: str = PHRASINGS[0]) -> str:
        return phrasing.format(**vars(self)).replace("a orange", "an orange")

    def draw(self, rng: np.random.Generator, style: str = "") -> Image.Image:
        """Draw the shape at a random size, somewhere that covers the centre."""
        side = SIDE * _OVERSAMPLE
        radius = rng.uniform(0.26, 0.36) * side
        centre = side * (0.5 + rng.uniform(-0.08, 0.08, 2))
        image = Image.new("RGB", (side, side), COLOURS[self.background])
        pen = ImageDraw.Draw(image)
        if self.shape == "circle":
            pen.circle(tuple(centre), radius, fill=COLOURS[self.colour])
        else:
            corners = centre + radius * _OUTLINES[self.shape]
            pen.polygon([tuple(corner) for corner in corners], fill=COLOURS[self.colour])
        if style == "hollow":
            drop = 0.25 * radius if self.shape == "triangle" else 0  # it is wider lower down
            hole_centre = (centre[0], centre[1] + drop)
            pen.circle(hole_centre, 0.42 * radius, fill=COLOURS[self.background])
        elif style == "framed":
            pen.rectangle((0, 0, side, side), outline=COLOURS[self.colour], width=side // 16)
        return image.reduce(_OVERSAMPLE)

    def colours_match(self, image: Image.Image) -> bool:
        """Whether the picture's centre and border are nearest to the two colours named."""
        pixels = np.asarray(image.convert("RGB"), dtype=float)
        middle = slice(SIDE // 2 - 3, SIDE // 2 + 3)
        centre = pixels[middle, middle].reshape(-1, 3)
        border = np.vstack([pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]])
        return (_nearest_colour(centre), _nearest_colour(border)) == (self.colour, self.background)


def _nearest_colour(pixels: np.ndarray) -> str:
    typical = np.median(pixels, axis=0)
    return min(COLOURS, key=lambda name: float(np.linalg.norm(typical - COLOURS[name])))
