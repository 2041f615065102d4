"""Reads TIFF pictures and stacks, with the axes and the voxel size that ImageJ's or OME's metadata state."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jhomog.errors import InputError
from jhomog.homogenization.cells import Cells
from jhomog.io.cells.picture import Picture, stacked
from jhomog.runtime.memory import require_memory

_METRES = {"m": 1.0, "meter": 1.0, "cm": 1e-2, "mm": 1e-3, "inch": 0.0254, "nm": 1e-9, "Å": 1e-10, "pm": 1e-12}
_METRES |= dict.fromkeys(["um", "µm", "μm", "\\u00B5m", "micron", "microns"], 1e-6)


def is_tiff(start: bytes) -> bool:
    return start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_tiff(path: Path) -> Cells:
    """Read each page according to its own tags, and stack the pages along z in the order of the file."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        pages: list[Any] = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages
        series = tiff.series[0] if tiff.is_imagej or tiff.is_ome or tiff.is_shaped else None
        notes = _check_axes(tiff, series) if series else []
        # ImageJ describes only the first page of a large stack, and OME may split a stack over several files.
        whole = series if series and series.size > sum(page.size for page in pages) else None
        require_memory(
            3.0 * (whole.nbytes if whole else sum(page.nbytes for page in pages)), "the image", "Crop it or coarsen it."
        )
        if whole:
            blocks = [(pages[0], block) for block in whole.asarray().reshape(-1, *pages[0].shaped)]
        else:
            blocks = [(page, page.asarray().reshape(page.shaped)) for page in pages]
        if tiff.is_imagej and (stated := (tiff.imagej_metadata or {}).get("images", 0)) > len(blocks):
            raise InputError(f"the stack should have {stated} pages, and has {len(blocks)}. Copy it again, whole.")
        pixel, depth = _voxel(tiff, pages[0])
        planes = [
            _picture(page, plane, pixel).cells()
            for page, block in blocks
            for plane in np.moveaxis(block, 0, -1).reshape(*page.shaped[1:4], -1)
        ]
    cells = stacked(planes, [f"page {k + 1}" for k in range(len(planes))], depth)
    return replace(cells, notes=(*notes, *cells.notes))


def _check_axes(tiff: Any, series: Any) -> list[str]:
    """Refuse a file whose pages run over channels or over several axes. Return a note if they are time frames."""
    if tiff.is_ome and len(tiff.series) > 1:
        raise InputError(f"the file holds {len(tiff.series)} separate images. Save the one that you mean by itself.")
    stacking = [(a, n) for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS" and n > 1]
    if channels := dict(stacking).get("C") if series.size > series.keyframe.size else None:
        raise InputError(
            f"the image has {channels} channels, so a pixel has no single value. Keep one channel. If they are really "
            "slices, say so in the file: in Fiji, under Image > Properties."
        )
    if len(stacking) > 1:
        sizes = " x ".join(str(count) for _, count in stacking)
        raise InputError(f"the image has {sizes} planes, which is more than one volume. Keep one time or volume.")
    return ["the file calls its pages time frames, and they are taken as z"] if "T" in dict(stacking) else []


def _picture(page: Any, samples: np.ndarray, pixel: tuple[float, float] | None) -> Picture:
    from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

    kind, jpeg = PHOTOMETRIC(page.photometric), page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    colours = 3 if kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and jpeg) else 1
    if colours == 1 and kind not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        raise InputError(f"the image is in the colour space {kind.name}. Save it in grey or in RGB.")
    extra = samples[..., colours:]
    is_alpha = extra.shape[-1] == 1 and any(each != EXTRASAMPLE.UNSPECIFIED for each in page.extrasamples)
    if extra.size and not is_alpha and (extra != samples[..., :1]).any() and (extra != extra.flat[0]).any():
        raise InputError(f"the image has {samples.shape[-1]} channels, so a pixel has no single value. Keep one.")
    notes, palette = [], None
    if kind == PHOTOMETRIC.PALETTE:
        palette = (page.colormap >> 8 if page.colormap.max() > 255 else page.colormap).astype(np.uint8).T
        samples = samples.astype(np.uint8) if samples.dtype == bool else samples
    if jpeg:
        notes.append("the picture is compressed as JPEG, which changes its values near edges")
    bits, orientation = int(np.max(page.bitspersample)), int(page.tags.valueof("Orientation", 1))
    alpha, negative = extra if is_alpha else None, kind == PHOTOMETRIC.MINISWHITE
    return Picture(samples[..., :colours], bits, palette, alpha, orientation, pixel, negative, tuple(notes))


def _voxel(tiff: Any, page: Any) -> tuple[tuple[float, float] | None, float | None]:
    """Return a pixel's width and height, and the distance between pages, all in the unit of the width."""
    if tiff.is_ome and (pixels := ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")) is not None:
        sizes = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "XYZ"]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"]
    else:
        sizes, units = [1 / each if each > 0 else 0.0 for each in page.resolution] + [0.0], [""] * 3
        if tiff.is_imagej and (stated := tiff.imagej_metadata):
            sizes[2] = abs(stated.get("spacing", float("unit" in stated)))  # ImageJ leaves out a spacing of 1.
            units = [stated.get(f"{axis}unit", stated.get("unit", "")) for axis in ("", "y", "z")]
    if not (sizes[0] and sizes[1]):
        return None, None
    for k, unit in enumerate(units):
        if sizes[k] and unit != units[0]:
            if not {unit, units[0]} <= _METRES.keys():
                raise InputError(f"the voxel's sides are in {units[0]} and {unit}. State them in one unit.")
            sizes[k] *= _METRES[unit] / _METRES[units[0]]
    return (sizes[0], sizes[1]), sizes[2] or None
