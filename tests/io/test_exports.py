"""Tables from workbooks, loggers and simulators."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest
from test_tables import LINE, PLANE, read

import jhomog
from jhomog import InputError

COMSOL = "% Model:   rod.mph\n% Version:   COMSOL 6.1\n% Dimension:   1\n% Length unit:   mm\n"
TECPLOT = 'TITLE = "x"\nVARIABLES = "X"\n"T"\nZONE T="N=9"\n I=2, J=1, ZONETYPE=Ordered\n'


@pytest.mark.parametrize(
    "content",
    [
        COMSOL + "% X        T (K) @ t=100\n0.5      1.25\n2        -3\n",
        COMSOL + "% X T (K) @ 1: t=100, p=2\n0.5 1.25\n2 -3\n",
        COMSOL + "% X,T (K) @ t=100\n0.5,1.25\n2,-3\n",
        '"T","vtkValidPointMask","arc_length","Points:0","Points:1","Points:2"\n1.25,1,0,0.5,0,0\n0,0,1,1,0,0\n-3,1,2,2,0,0',
        "Point ID,Points_0,Points_1,Points_2,foo\n0,0.5,0,0,1.25\n1,2,0,0,-3\n",
        '(title "T")\n(labels "Position" "Static Temperature")\n\n((xy/key/label "a")\n0.5\t1.25\n2\t-3\n)\n',
        "nodenumber,    x-coordinate,     temperature\n     1, 5.0E-01, 1.25E+00\n     2, 2.0E+00,-3.0E+00\n",
        "[Name]\nLine 1\n\n[Data]\nX [ m ], Temperature [ K ]\n5.0e-01, 1.25e+00\n2.0e+00, -3.0e+00\n",
        'VARIABLES = X, T\nZONE T="a", I=2, F=POINT\n0.5 1.25\n2 -3\n',
        TECPLOT + "DATAPACKING=POINT\nDT=(SINGLE SINGLE)\n0.5 1.25 2\n-3\n",
        TECPLOT + "DATAPACKING=BLOCK\n0.5 2\n1.25 -3\n",
        'VARIABLES = "X" "T"\nZONE N=2, E=1, F=FEPOINT, ET=LINESEG\n0.5 1.25\n2 -3\n1 2\n',
        'variables = "X" "T"\nzone\n0.5 1.25\nzone\n2 -3\n',
        "x,head,head_error\n0.5,1.25,0.1\n2,-3,0.1\n",
        "x,foo,weight\n0.5,1.25,1\n2,-3,1\n",
    ],
)
def test_exports(tmp_path, content):
    found = read(tmp_path, content)
    assert (found.points.tolist(), found.readings.tolist()) == ([[0.5], [2]], [1.25, -3])
    assert (found.length_unit == "mm") == content.startswith(COMSOL)


def test_tecplot_blocks_in_the_plane(tmp_path):
    found = read(tmp_path, 'VARIABLES = "X" "Y" "P"\nZONE I=2 J=2\n0 1 0 1 0\n0 1 1 5 6\n7 8\n', PLANE)
    assert np.column_stack([found.points, found.readings]).tolist() == [[0, 0, 5], [1, 0, 6], [0, 1, 7], [1, 1, 8]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("Date,Time,ms,x,LEVEL,TEMPERATURE\n1/2/24,10:00,0,1,2,3\n", "could be 'LEVEL'.*'TEMPERATURE'"),
        (COMSOL + "% x    u (m/s)    T (K)\n1    2    3\n", r"could be 'u \(m/s\)'.*'T \(K\)'"),
        (COMSOL + "% x    T (K) @ t=0    T (K) @ t=9\n1    2    3\n", "could be .*t=0.*t=9"),
        (COMSOL + "% Coordinates\n1\n2\n% Data (T (K))\n3\n4\n", "Spreadsheet"),
        ('(labels "Position" "T")\n((xy/key/label "a")\n1 2\n)\n((xy/key/label "b")\n1 3\n)\n', "curves 'a', 'b'"),
        ("VARIABLES = X T\nZONE SOLUTIONTIME=0\n1 2\nZONE SOLUTIONTIME=1\n1 3\n", "several times"),
        ("VARIABLES = X T\nZONE I=3, F=POINT\n1 2\n2 3\n", "line 3.*not 3 points"),
        ("VARIABLES = X T\nZONE I=2, F=POINT\n1 2\n2 3x\n", "line 4, column 2"),
        ("VARIABLES = X T\nZONE I=2 VARLOCATION=([2]=CELLCENTERED)\n1 2 3\n", "at the nodes"),
    ],
)
def test_questions(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "code", ["7999", "-6999", "-127", "9.9E+37", "-3.4028235e38", "999.9", "-32768", "655.35", "85"]
)
def test_loggers_codes(tmp_path, code):
    with pytest.raises(InputError, match=r"line 3, column u.*logger's code.*2 in all"):
        read(tmp_path, f"x,u\n1,20.5\n2,{code}\n3,24\n4,22\n5,{code}\n")


def test_a_code_among_like_readings_is_a_reading(tmp_path):
    assert read(tmp_path, "x,u\n1,7000\n2,7500\n3,7700\n4,7999\n").readings[-1] == 7999
    assert read(tmp_path, "x,u\n1,20\n2,31\n3,48\n4,85\n").readings[-1] == 85


@pytest.mark.parametrize("name", ["std_dev", "stdv", "standard_deviation", "head_error", "weight", "HeadSD", "± [m]"])
def test_an_uncertainty_is_mentioned_and_can_be_used(tmp_path, name):
    content = f"x,head,{name}\n1,2,0.5\n"
    assert f'columns = {{ sigma = "{name}" }}' in read(tmp_path, content).notes[-1]
    assert read(tmp_path, content, names={"sigma": name}).sigma.tolist() == [0.5]


def workbook(rows, change=lambda book: None):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(content)
    return content.getvalue()


def with_stored(content, value):
    """The workbook with this value stored for each formula."""
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v></v>", b"<v>%d</v>" % value))
    return changed.getvalue()


def test_formulas_without_values(tmp_path):
    content = workbook([["x", "u"], [1, 2], [2, "=B2+1"]])
    for faulty in (content, with_stored(content, 0), workbook([["x", "u"], [1, 2], ["=2", "=3"]]), workbook([["=1"]])):
        with pytest.raises(InputError, match="no stored value.*recalculate"):
            read(tmp_path, faulty)
    assert read(tmp_path, with_stored(content, 3)).readings.tolist() == [2, 3]
    assert read(tmp_path, workbook([["x", "u", "twice"], [1, 2, "=2*B2"], ["Mean", "=B2"]])).readings.tolist() == [2]
    (tmp_path / "grid.xlsx").write_bytes(workbook([[5, 2], [3, 4], ["=1", "=2"]]))
    with pytest.raises(InputError, match="line 3, column 1"):
        jhomog.read_cells(tmp_path / "grid.xlsx")


def test_hidden_rows_and_sheets(tmp_path):
    def hide(book):
        old = book.copy_worksheet(book.active)
        old.title, old.sheet_state, old["B2"] = "old", "hidden", 7
        book.active.row_dimensions[3].hidden = True

    content = workbook([["x", "u"], [1, 2], [2, 99], [3, 4]], hide)
    found = read(tmp_path, content)
    assert found.readings.tolist() == [2, 4]
    assert "not the hidden 'old'" in found.notes[0]
    assert "1 hidden row(s), the first on line 3" in found.notes[1]
    assert read(tmp_path, content, sheet="old").readings.tolist() == [7, 99, 4]


def test_hidden_rows_and_formulas_of_ods(tmp_path):
    def ods(*rows):
        spaces = "".join(f' xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table"))
        body = "".join(f"<table:table-row {marks}>{cells}</table:table-row>" for marks, cells in rows)
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            table = f'<office:spreadsheet><table:table table:name="a">{body}</table:table></office:spreadsheet>'
            archive.writestr("content.xml", f"<office:document{spaces}>{table}</office:document>")
        return content.getvalue()

    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    rows = [("", cell(1) + cell(2)), ('table:visibility="filter"', cell(2) + cell(99)), ("", cell(3) + cell(4))]
    assert read(tmp_path, ods(*rows), LINE).readings.tolist() == [2, 4]
    with pytest.raises(InputError, match="line 4, column 2.*no stored value"):
        read(tmp_path, ods(*rows, ("", cell(4) + '<table:table-cell table:formula="of:=1"/>')))


def test_a_note_on_many_tables_is_given_once(tmp_path):
    for k in range(4):
        (tmp_path / f"{k}.csv").write_text("x,head\n0.5,1\n" + "0.7,\n" * (k < 2))
    experiments = "".join(f'[[experiment]]\ndata = "{k}.csv"\n' for k in range(4))
    (tmp_path / "a.toml").write_text("[domain]\nx = [0, 1]\n" + experiments)
    first, second = jhomog.read_problem(tmp_path / "a.toml").notes
    assert first == "all 4 tables: u is read from the column 'head'"
    assert second.startswith("0.csv, 1.csv: dropped 1 row(s)")
