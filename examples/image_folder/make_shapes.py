"""Draw shapes/disc, shapes/ring and shapes/cross beside this file: 400 noisy pictures of each."""

from pathlib import Path

import numpy as np
from PIL import Image

SIDE = 28


def picture(shape: str, random: np.random.Generator) -> Image.Image:
    y, x = (axis - random.uniform(11, 17) for axis in np.mgrid[:SIDE, :SIDE])
    radius, distance = random.uniform(5, 10), np.hypot(x, y)
    inside = {"disc": True, "ring": distance > radius - 2, "cross": np.minimum(abs(x), abs(y)) < 1.5}[shape]
    pixels = 60 + 120 * (inside & (distance < radius)) + random.normal(0, 30, (SIDE, SIDE))
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


if __name__ == "__main__":
    random = np.random.default_rng(0)
    for shape in ("disc", "ring", "cross"):
        folder = Path(__file__).parent / "shapes" / shape
        folder.mkdir(parents=True, exist_ok=True)
        for number in range(400):
            picture(shape, random).save(folder / f"{number:03}.png")
