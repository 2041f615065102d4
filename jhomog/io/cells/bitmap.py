"""Reads PNG, BMP and GIF pictures."""

from pathlib import Path

import numpy as np

from jhomog.errors import InputError
from jhomog.io.cells.picture import Picture

_ORIENTATION = 274
"""The number of Exif's orientation tag."""


def is_bitmap(start: bytes) -> bool:
    return start.startswith((b"\x89PNG", b"GIF87a", b"GIF89a")) or (start[:2] == b"BM" and start[6:10] == bytes(4))


def read_bitmap(path: Path) -> Picture:
    from PIL import Image

    with path.open("rb") as file:
        start = file.read(26)
    with Image.open(path) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise InputError("the picture is an animation. Save its frames as a TIFF stack, or as numbered files.")
        bits = start[24] if image.format == "PNG" else 1 if image.mode == "1" else 8
        palette = None
        if image.mode == "P":
            palette = np.zeros((256, 3), np.uint8)
            entries = np.reshape(image.getpalette() or [], (-1, 3))
            palette[: len(entries)] = entries
        if bits == 16:  # Pillow keeps only 8 bits of a picture with several channels.
            import imagecodecs

            pixels = imagecodecs.png_decode(path.read_bytes())
        elif bits < 8 and palette is None:
            pixels = np.asarray(image.convert("L")) // (255 // (2**bits - 1))
        else:
            pixels = np.asarray(image)
        density = image.info.get("dpi") or image.info.get("aspect")
        orientation = image.getexif().get(_ORIENTATION, 1)
    pixels = np.atleast_3d(pixels)
    colours = 3 if pixels.shape[2] > 2 else 1
    alpha = pixels[..., colours] if pixels.shape[2] > colours else None
    pixel = (1.0, density[0] / density[1]) if density and all(density) else None
    return Picture(pixels[..., :colours], bits, palette, alpha, orientation, pixel)
