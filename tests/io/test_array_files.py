import json

import numpy as np
import pytest
from conftest import COARSE

from jhomog import InputError, homogenize, read_cells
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


def read(folder, content, **options):
    (folder / "a").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_cells(folder / "a", **options)


@pytest.mark.parametrize(
    "content",
    [
        '"","V1","V2","V3"\n"1",1.5,2,3\n"2",4,5,6.25\n',
        '"V1" "V2" "V3"\n"1" 1.5 2 3\n"2" 4 5 6.25\n',
        '"";"V1";"V2";"V3"\n"1";1,5;2;3\n"2";4;5;6,25\n',
        ",10,20,30\n0.5,1.5,2,3\n1.5,4,5,6.25\n",
        "north,1.5,2,3\nsouth,4,5,6.25\n",
        "row,c1,c2,c3\n1,1.5,2,3\n2,4,5,6.25\n",
        "Depth [m]\tK1\tK2\tK3\n10\t1.5\t2\t3\n12\t4\t5\t6.25\n",
        "A,B,C\n1.5,2,3\n4,5,6.25\n",
        "permeability in mD\n1.5 2 3\n4 5 6.25\n",
    ],
)
def test_labels_are_not_values(tmp_path, content):
    cells = read(tmp_path, content)
    np.testing.assert_array_equal(cells.values, CELLS)
    assert cells.notes


@pytest.mark.parametrize("header", ["depth,K", "depth K", "# depth K", "index,value", ",0"])
def test_a_log_is_one_dimensional(tmp_path, header):
    between = "," if "," in header else " "
    rows = [f"{k}{between}{value}" for k, value in enumerate([5, 5, 100, 100])]
    assert read(tmp_path, "\n".join([header, *rows])).values.tolist() == [5, 5, 100, 100]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("depth,K\n1,5\n2,5\n4,9\n", "not equal cells"),
        ("thickness,K\n1,5\n2,5\n1,9\n", "not equal cells"),
        ("depth,sand,clay\n1,5,1\n2,5,1\n", "different quantities"),
        ("1,50,50\n2,9,9\n3,50,7\n4,9,9\n", "first column.*index or a depth"),
        ("10,20,30,40\n5,5,9,5\n9,5,9,9\n", "first row.*index or a depth"),
        ("1 2 3 4\n5 6\n", "--shape"),
        ("PERMX\n6*1 /\n", "--shape"),
        ("DIMENS\n2 1 1 /\nPERMX\n3*1 /\n", "PERMX.*3 values"),
        ("DIMENS\n2 1 1 /\nPERMX\n2* /\n", "line 4.*count times a value"),
        ("PERMX\n6*1\n", "cut short"),
        ("PERMX\n2*1 /\nMULTIPLY\nPERMX 2 /\n/\n", "line 3: MULTIPLY is not applied"),
        ("DIMENS\n2 1 1 /\nDX\n1 2 /\nPERMX\n2*1 /\n", "differ in DX"),
        ("ncols 2\nnrows 2\n1 2\n3\n", "3 values"),
    ],
)
def test_doubtful_grids_are_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


@COARSE
def test_esri_grid_has_x_east_and_y_north(tmp_path):
    header = "NCOLS 3\nNROWS 2\nXLLCORNER 0\nYLLCORNER 0\nDX 10\nDY 20\nNODATA_value -9999\n"
    cells = read(tmp_path, header + "2 3\n-9999 4 5 6\n")
    assert (cells.numbers().tolist(), cells.spacing) == ([[4, 2], [5, 3], [6, 0]], (10, 20))
    assert "1 cell(s) have no data" in cells.notes[0]
    assert homogenize(cells, phases={(2, 6): 1}).shares == {"2-6": 5 / 6}


@pytest.mark.parametrize(
    "content", ["-- mD\nNOECHO\nPERMX -- layer 1\n6*1\n5*100 1.0E2/ end\n", "1 1 1 1 1\n1 100 100 100 100\n100 100\n"]
)
def test_a_shape_makes_x_run_fastest(tmp_path, content):
    assert read(tmp_path, content, shape=(6, 2)).values.tolist() == [[1, 100]] * 6


def test_eclipse_deck_with_a_permeability_for_each_axis(tmp_path):
    deck = "SPECGRID\n2 2 2 1 F /\nDX\n8*4 /\nDY\n8*4 /\nDZ\n8*1 /\nACTNUM\n1 1 0 0 1 1 0 0 /\nPORO\n8*0.2 /\n"
    result = homogenize(read(tmp_path, deck + "PERMX\n4*10 4*30 /\nPERMY\n8*7 /\nPERMZ\n4*1 4*3 /\n"), bc="permeameter")
    np.testing.assert_allclose(result.tensor, np.diag([10, 0, 0.75]))
    assert result.spacing == (4, 4, 1)
    assert "PORO is not used" in result.notes


def test_raw_volumes(tmp_path):
    volume = np.arange(24).reshape(4, 3, 2)
    for kind, stated in [("u1", None), ("<u2", None), ("<f8", None), (">u2", ">u2"), ("<f4", "float32")]:
        cells = read(tmp_path, volume.T.astype(kind).tobytes(), shape=(4, 3, 2), dtype=stated)
        np.testing.assert_array_equal(cells.values, volume)
    for size, dtype, words in [(96, None, "float32 or int32"), (25, None, "25 bytes"), (24, "text", "no type")]:
        with pytest.raises(InputError, match=words):
            read(tmp_path, bytes(size), shape=(4, 3, 2), dtype=dtype)


def test_the_commands_take_a_shape(tmp_path, command, rod_file):
    (tmp_path / "k.inc").write_text("PERMX\n2*1 2*4 /\n")
    status, output, errors = command("homogenize", "--phases", "1=1", "4=4", "9=2", tmp_path / "k.inc", "--shape", 2, 2)
    found = json.loads(output)
    np.testing.assert_allclose(found["tensor"], np.diag([2.5, 1.6]), atol=1e-12)
    assert (status, found["shares"]) == (0, {"1": 0.5, "4": 0.5, "9": 0})
    assert "warning: empty_phase" in errors
    (tmp_path / "k.raw").write_bytes(bytes([2, 2, 2, 2]))
    arguments = "--coefficient", tmp_path / "k.raw", "--shape", 4, "--at", tmp_path / "points.csv"
    assert float(command("solve", rod_file, *arguments)[1].splitlines()[3].split(",")[1]) == pytest.approx(1 / 16)


def test_a_padded_title_is_no_header_and_an_empty_corner_is_not_always_a_label(tmp_path):
    (path := tmp_path / "grid.csv").write_text("Core 7,,\n,,\n1.5,2,3\n4,0.5,6\n")
    assert read_cells(path).numbers().tolist() == [[1.5, 2, 3], [4, 0.5, 6]]
    path.write_text(",2,3,1\n4,0.5,6,2\n2,8,1,3\n")
    with pytest.raises(InputError, match="line 1, column 1: the value is missing"):
        read_cells(path)
