import json

import imagecodecs
import numpy as np
import pytest
import tifffile
from conftest import COARSE
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from jhomog import InputError, JhomogWarning, homogenize, read_cells

PIXELS = np.repeat(np.array([255, 255, 0, 0, 0, 0, 0, 0], np.uint8)[:, None], 12, axis=1)
"""Rows of a laminate. With white at 100 and black at 1, its tensor is:"""
LAMINATE = np.diag([25.75, 1 / (0.25 / 100 + 0.75)])


def with_pillow(mode, format, **options):
    return lambda path, pixels: Image.fromarray(pixels).convert(mode).save(path, format, **options)


def with_tifffile(channels=lambda p: p, photometric="minisblack", **options):
    return lambda path, pixels: tifffile.imwrite(path, channels(pixels), photometric=photometric, **options)


def with_palette(format, **options):
    def save(path, pixels):
        greys, indices = np.unique(255 - pixels, return_inverse=True)
        image = Image.fromarray(indices.reshape(pixels.shape).astype(np.uint8))
        image.putpalette(np.repeat(255 - greys, 3).tolist())
        image.save(path, format, **options)

    return save


def turned(tag, format):
    """Stored so that Pillow, following the tag, shows the picture."""

    def save(path, pixels):
        def tagged(stored, tag):
            image = Image.fromarray(stored)
            image.getexif()[274] = tag
            return image

        stored = np.asarray(ImageOps.exif_transpose(tagged(pixels, {6: 8, 8: 6}.get(tag, tag))))
        np.testing.assert_array_equal(ImageOps.exif_transpose(tagged(stored, tag)), pixels)
        if format == "PNG":
            Image.fromarray(stored).save(path, format, exif=tagged(stored, tag).getexif())
        else:
            tifffile.imwrite(path, stored, photometric="minisblack", extratags=[(274, "H", 1, tag)])

    return save


def opaque(pixels):
    return np.full_like(pixels, np.iinfo(pixels.dtype).max)


def as_png(channels):
    return lambda path, pixels: path.write_bytes(imagecodecs.png_encode(np.dstack(channels(pixels))))


ANY_DEPTH = [
    *(with_tifffile(compression=name) for name in (None, "lzw", "zlib", "packbits", "zstd", "lzma")),
    with_tifffile(compression="lzw", predictor=True),
    with_tifffile(photometric="miniswhite"),
    with_tifffile(photometric="miniswhite", compression="lzw"),
    with_tifffile(byteorder=">"),
    with_tifffile(bigtiff=True, tile=(16, 16)),
    with_tifffile(imagej=True),
    with_tifffile(ome=True),
    with_tifffile(lambda p: np.dstack([p] * 3), "rgb", compression="lzw"),
    with_tifffile(lambda p: np.stack([p] * 3), "rgb", planarconfig="separate"),
    with_tifffile(lambda p: np.stack([p, opaque(p)]), planarconfig="separate", extrasamples=["unassalpha"]),
    with_tifffile(lambda p: np.dstack([p, opaque(p)]), planarconfig="contig", extrasamples=["unassalpha"]),
    with_tifffile(lambda p: p.astype(np.float32)),
    as_png(lambda p: [p]),
    as_png(lambda p: [p, opaque(p)]),
    as_png(lambda p: [p, p, p]),
    as_png(lambda p: [p, p, p, opaque(p)]),
    *(turned(tag, format) for tag in range(2, 9) for format in ("PNG", "TIFF")),
]
EIGHT_BITS = [
    *(with_pillow(mode, format) for mode in ("L", "RGB") for format in ("PNG", "TIFF", "BMP", "GIF")),
    *(with_pillow(mode, "TIFF", compression="tiff_lzw") for mode in ("L", "LA", "RGBA")),
    *(with_palette(format) for format in ("PNG", "TIFF", "BMP", "GIF")),
    with_palette("TIFF", compression="tiff_lzw"),
]
ONE_BIT = [
    *(with_pillow("1", format) for format in ("PNG", "TIFF", "BMP")),
    with_pillow("1", "TIFF", compression="group4"),
    with_tifffile(lambda p: p > 0),
    with_tifffile(lambda p: p // 17, bitspersample=4),
]


@settings(max_examples=12)
@given(seed=st.integers(0, 999), rows=st.integers(2, 20), columns=st.integers(2, 20), bits=st.sampled_from([1, 8, 16]))
def test_one_picture_gives_one_array(tmp_path_factory, seed, rows, columns, bits):
    pixels = np.random.default_rng(seed).integers(2**bits, size=(rows, columns)) * (255 if bits == 1 else 1)
    pixels, path = pixels.astype(np.uint16 if bits == 16 else np.uint8), tmp_path_factory.mktemp("picture") / "a"
    for index, save in enumerate(ANY_DEPTH + {1: EIGHT_BITS + ONE_BIT, 8: EIGHT_BITS, 16: []}[bits]):
        save(path, pixels)
        np.testing.assert_array_equal(read_cells(path).numbers(), pixels.T, f"way {index}")


def test_every_way_to_save_a_volume(tmp_path):
    volume = np.random.default_rng(0).integers(256, size=(12, 5, 6), dtype=np.uint8)
    ways = [{}, {"compression": "lzw"}, {"ome": True}, {"imagej": True}, {"imagej": True, "truncate": True}]
    for index, options in enumerate([*ways, {"volumetric": True, "tile": (16, 16, 16)}]):
        tifffile.imwrite(tmp_path / f"{index}.tif", volume, metadata={"axes": "ZYX"}, **options)
    with tifffile.TiffWriter(tmp_path / "mixed.tif") as tiff:
        for k, page in enumerate(volume):
            photometric, compression = ("minisblack", "miniswhite")[k % 2], (None, "lzw", "zlib")[k % 3]
            tiff.write(page, photometric=photometric, compression=compression, metadata=None)
        tiff.write(volume[0, ::2, ::2], subfiletype=1, metadata=None)
    (tmp_path / "slices").mkdir()
    for k, page in enumerate(volume):
        Image.fromarray(page).save(tmp_path / "slices" / f"scan2_{k}.png")
    (tmp_path / "slices" / "scan2.log").write_text("80 kV")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_cells(path).values, volume.T, path.name)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["s1", "s2", "s4"], "missing between s2.png and s4.png"),
        (["a1", "a2", "b1", "b2"], "not one series"),
        ([], "no"),
    ],
)
def test_folders_that_are_no_volume(tmp_path, names, words):
    for name in names:
        Image.fromarray(PIXELS).save(tmp_path / f"{name}.png")
    with pytest.raises(InputError, match=words):
        read_cells(tmp_path)


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((2, 8, 12), {"imagej": True, "metadata": {"axes": "CYX"}}, "2 channels"),
        ((2, 8, 12), {"ome": True, "metadata": {"axes": "CYX"}}, "2 channels"),
        ((2, 8, 12), {"photometric": "minisblack", "planarconfig": "separate"}, "2 channels"),
        ((3, 8, 12), {"photometric": "rgb", "planarconfig": "separate"}, "in colour"),
        ((2, 5, 8, 12), {"imagej": True, "metadata": {"axes": "TZYX"}}, "more than one volume"),
        ((8, 12, 4), {"photometric": "separated"}, "colour space"),
    ],
)
def test_channels_never_become_z(tmp_path, shape, options, words):
    tifffile.imwrite(tmp_path / "a.tif", np.random.default_rng(0).integers(1, 256, shape, np.uint8), **options)
    with pytest.raises(InputError, match=words):
        homogenize(read_cells(tmp_path / "a.tif"))


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (2, 1), "metadata": {"axes": "ZYX", "spacing": 2.5, "unit": "um"}},
        {
            "imagej": True,
            "resolution": (2, 1),
            "metadata": {"axes": "ZYX", "spacing": 2500, "unit": "um", "zunit": "nm"},
        },
        {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 1, "PhysicalSizeZ": 2.5}},
    ],
)
@COARSE
def test_the_stated_voxel_size_is_used(tmp_path, options):
    volume = np.random.default_rng(0).integers(1, 99, (5, 6, 7), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", volume, **options)
    cells = read_cells(tmp_path / "a.tif")
    found, overridden = homogenize(cells), homogenize(cells, spacing=[1, 1, 1])
    np.testing.assert_allclose(found.tensor, homogenize(volume.T, spacing=[1, 2, 5]).tensor, atol=1e-9)
    np.testing.assert_allclose(overridden.tensor, homogenize(volume.T).tensor, atol=1e-9)
    assert "0.5 x 1 x 2.5" in str(found.notes)
    assert "the given spacing is used" in str(overridden.notes)


def test_phases_name_colours(tmp_path, command):
    colours = np.where(PIXELS[..., None] > 0, [255, 0, 0], [0, 0, 255]).astype(np.uint8)
    Image.fromarray(colours).save(tmp_path / "a.png")
    Image.fromarray(colours).convert("P").save(tmp_path / "b.tif")
    for name in ("a.png", "b.tif"):
        found = json.loads(command("homogenize", "--phases", "red=100", "#0000ff=1", tmp_path / name)[1])
        np.testing.assert_allclose(found["tensor"], LAMINATE, atol=1e-12)
        assert found["shares"] == {"red": 0.25, "#0000ff": 0.75}
        status, _, errors = command("homogenize", tmp_path / name, "--phases", "0-255=1", "300=100")
        assert status == 2
        assert "#0000ff, #ff0000" in errors


@pytest.mark.parametrize(
    ("save", "phases", "note"),
    [
        (with_pillow("1", "TIFF"), {0: 1, 1: 100}, "stored values"),
        (with_palette("TIFF"), {1: 1, 0: 100}, "indices"),
        (with_tifffile(lambda p: p * np.uint16(257)), {0: 1, 255: 100}, "8 bits"),
        (with_tifffile(lambda p: p * np.uint16(257)), {"black": 1, "white": 100}, ""),
        (with_tifffile(lambda p: 255 - p, "miniswhite"), {"black": 1, "white": 100}, "shows 0 as white"),
    ],
)
def test_phases_may_name_the_stored_values(tmp_path, save, phases, note):
    save(tmp_path / "a", PIXELS)
    found = homogenize(read_cells(tmp_path / "a"), phases=phases)
    np.testing.assert_allclose(found.tensor, LAMINATE, atol=1e-12)
    assert note in str(found.notes)


def test_a_phase_without_cells_warns():
    with pytest.warns(JhomogWarning, match="90-255.*values from 0 to 1") as caught:
        assert homogenize([0, 1], phases={(0, 89): 1, (90, 255): 9}).shares == {"0-89": 1, "90-255": 0}
    assert caught[0].filename == __file__
