"""Decode one image file into the pixels that a viewer would show."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from trainables.errors import UserError

# Pillow's name for each format that is read, and the suffixes of its files.
FORMATS = {
    "PNG": (".png",),
    "JPEG": (".jpg", ".jpeg", ".jfif"),
    "BMP": (".bmp",),
    "GIF": (".gif",),
    "TIFF": (".tif", ".tiff"),
    "WEBP": (".webp",),
    "PPM": (".ppm", ".pgm", ".pbm"),
}
SUFFIXES = {suffix for suffixes in FORMATS.values() for suffix in suffixes}


def read_image(source: Path | Image.Image, shape: tuple[int, int, int]) -> np.ndarray:
    """Bytes of `shape` (channels, height, width), stretched to fit."""
    channels, height, width = shape
    mode = "L" if channels == 1 else "RGB"
    with _upright(source) as image:
        resized = image.convert(mode).resize((width, height), Image.Resampling.BILINEAR)
    return np.atleast_3d(np.array(resized)).transpose(2, 0, 1)


def natural_shape(path: Path) -> tuple[int, int, int]:
    """Channels, height and width. A grey picture has one channel, however it was saved."""
    with _upright(path) as image:
        red, green, blue = (band.tobytes() for band in image.convert("RGB").split())
        return 1 if red == green == blue else 3, image.height, image.width


@contextlib.contextmanager
def _upright(source: Path | Image.Image) -> Iterator[Image.Image]:
    try:
        with warnings.catch_warnings(), contextlib.ExitStack() as stack:
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            if isinstance(source, Path):
                image: Image.Image = stack.enter_context(Image.open(source, formats=tuple(FORMATS)))
            else:
                image = source
            yield _opaque_8_bit(ImageOps.exif_transpose(image) or image)
    except (Image.DecompressionBombWarning, Image.DecompressionBombError):
        raise UserError(f"{source} has over {Image.MAX_IMAGE_PIXELS:,} pixels. Shrink it.") from None
    except (OSError, ValueError, SyntaxError) as error:
        reason = "it is not an image of a known kind" if isinstance(error, UnidentifiedImageError) else error
        raise UserError(
            f"Cannot read {source}: {reason}. Remove it, or save it again as PNG or JPEG."
        ) from None


def _opaque_8_bit(image: Image.Image) -> Image.Image:
    """With 8 bits a channel, and on white where it is transparent."""
    if image.mode.startswith("I;16"):
        # Pillow's own conversion clips at 255, which would turn most of a 16-bit scan white.
        return Image.fromarray(np.rint(np.asarray(image) / 257).astype(np.uint8))
    if image.mode in ("I", "F"):
        raise ValueError("its 32-bit pixels have no fixed range")
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image
