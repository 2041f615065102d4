import numpy as np
import pytest
import tifffile
from PIL import Image

from jhomog import InputError
from jhomog.io.arrays import read_array

CELLS = np.array([[1.5, 2, 3], [4, 5, 6.25]])


@pytest.mark.parametrize(
    "content",
    [
        b"1.5 2 3\n4 5 6.25\n",
        b"Layer 3\r\n# mD\r\n1,5;2;3\r\n\r\n4;5;6,25\r\n",
        b"1,5 2 3\n4 5 6,25\n",
        b"1.5, 2, 3,\n4, 5, 6.25,\n",
        b",0,1,2\n0,1.5,2,3\n1,4,5,6.25\n",
        "1.5\t2\t3\r4\t5\t6.25".encode("utf-16"),
    ],
)
def test_text(tmp_path, content):
    (tmp_path / "a.txt").write_bytes(content)
    np.testing.assert_array_equal(read_array(tmp_path / "a.txt"), CELLS)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"1 2\n3\n", "line 2"),
        (b"1 2 3\n4 five 6\n", "line 2, column 2"),
        (b"1 2 x 3\n4 5 6 7\n", "line 1, column 3"),
        (b"1 2\n3 nan\n", "missing or not finite"),
        (b"x,A\n0.1,2\n0.2,2\n", "table with coordinates"),
        (b"0,1,2\n5,5,5\n5,5,5\n", "column numbers"),
        (b"words\n", "no rows of numbers"),
        (b"\x93NUMPY\x01\x00junk", "cannot be read"),
        (b"\x89PNG\r\n\x1a\njunk", "cannot be read"),
    ],
)
def test_faults(tmp_path, content, words):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read_array(tmp_path / "a")


def test_pickles_are_not_opened(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(InputError, match="cannot be read"):
        read_array(tmp_path / "a.npy")


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "P"])
def test_image_columns_are_x(tmp_path, mode):
    pixels = np.array([[0, 10, 20], [200, 210, 255]], dtype=np.uint8)
    Image.fromarray(pixels).convert(mode).save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_array(tmp_path / "a.png"), pixels.T)


def test_tiff_pages_are_z(tmp_path):
    volume = np.arange(60, dtype=np.uint8).reshape(2, 5, 6)
    tifffile.imwrite(tmp_path / "a.tif", volume, photometric="minisblack")
    first, *rest = map(Image.fromarray, volume)
    first.save(tmp_path / "b.tif", save_all=True, append_images=rest, compression="tiff_lzw")
    for name in ("a.tif", "b.tif"):
        np.testing.assert_array_equal(read_array(tmp_path / name), volume.T)


def test_colour_is_refused(tmp_path):
    Image.new("RGB", (2, 2), (255, 0, 0)).save(tmp_path / "a.png")
    with pytest.raises(InputError, match="colour"):
        read_array(tmp_path / "a.png")
