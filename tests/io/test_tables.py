import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jhomog import InputError
from jhomog.geometry.box import Box
from jhomog.io import columns, rows
from jhomog.io.table import read_table

LINE, PLANE = Box.of((0, 10)), Box.of([(0, 10)] * 2)


def read(folder, content, domain=LINE, readings=True, **options):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, domain, readings, **options)


@pytest.mark.parametrize(
    "content",
    [
        "x,u\n0.5,1.25\n2,-3\n",
        "U\tX\r1.25\t0.5\r-3\t2",
        "x;u\r\n0,5;1,25\r\n2;-3\r\n",
        '"x","u"\n"0,5","1,25"\n"2","-3"\n',
        "  x [m]   T (°C)\n  0.5   1.25\n  2.0  -3.0\n",
        "Run 7, 2024, rig 3\nx and u were logged by hand\n\nx,u\n0.5,1.25\n\n,\n2,-3\n",
        '# it\'s a 3" pipe\n# x u\n5.0e-01 1.25e+00\n# "moved\n2 -3\n',
        "# x,u\n0.5 1.25\n2 -3\n",
        ",x,u\n0,0.5,1.25\n1,2,-3\n",
        "     x     u\n0  0.5  1.25\n1  2.0 -3.00\n",
        'id,x,note,u,\nA1,0.5,"wet, cold\nand dark",1.25,\nA2,2,,-3,\n',
        "sep=;\nx;u\n0,5;1,25\n2;−3\n",
        "x,Temperature\nm,°C\n0.5,1.25\n2,-3\n",
        "x,u\n0.5,1.25\nx,u\n2,-3\nMean,-0.9\n",
        "t [s],x,head\n60,0.5,1.25\n60,2,-3\n",
        "x,u\n0.5 m,1.25 K\n2 m,-3 K\n",
        "| x | u |\n|---|---|\n| 0.5 | 1.25 |\n| 2 | -3 |\n",
        "0.5,1.25\n2,-3\n",
        "name,x,t\nstart,0.5,1.25\nend,2,-3\nEnd of data\n",
        "Nr;Position [m];Temperatur\n1;0,5;1,25\n2;2;-3\nMittelwert;;-0,9\n",
        "TOA5,rig\nRECORD,Batt,depth,Temp_Avg\nRN,Volts,m,Deg C\n,Min,Smp,Avg\n1,12,0.5,1.25\n2,12,2,-3\n",
        "```\nx,u\n０．５,1.25\n2,(3)\n```\n",
        "x u\n5.0D-01 1.25D0\n2 -3\n",
        *(
            "x [µm],T [°C]\n0.5,1.25\n2,-3\n".encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32")
        ),
    ],
)
def test_ways_to_save_one_table(tmp_path, content):
    found = read(tmp_path, content)
    assert (found.points.tolist(), found.readings.tolist()) == ([[0.5], [2]], [1.25, -3])


@pytest.mark.parametrize(
    ("content", "readings"),
    [
        ("x;u\n1;1.234,5\n2;2.000\n", [1234.5, 2000]),
        ('x,u\n1,"1,234.5"\n2,"2,000"\n', [1234.5, 2000]),
        ("x;u\n1;1 234,5\n2;2,000\n", [1234.5, 2]),
        ("x;u\n1;1,234\n2;2,000\n", [1.234, 2]),
        ("x,u\n1,1.234\n2,2.000\n", [1.234, 2]),
    ],
)
def test_thousands(tmp_path, content, readings):
    assert read(tmp_path, content).readings.tolist() == readings


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("x,u\n1,2\n2,abc\n", r"line 3, column 2 \(u\): 'abc'"),
        ("x,u\n1,2O\n2,3\n3,4\n", "line 2, column 2"),
        ("x,u\n1,2\nabc,3\n", "line 3, column 1"),
        ("x,u\n1,2\n2,inf\n", "line 3.*not finite"),
        ("x,u\n1,0,5\n2,0,7\n", "line 2: the row has 3 cells"),
        ("x\tu\n1\t1,234\n2\t2,345\n", "could be 1.234 or 1234"),
        ("x;u\n0,5;1.234\n2;2.345\n", "could be 1.234 or 1234"),
        ("x,T,head\n1,2,3\n", "u could be 'T'.*'head'.*columns"),
        ("x,t,theta\n1,2,3\n", "could be 't'.*'theta'"),
        ("x,Wall temp,Pressure\n1,2,3\n", "could be"),
        ("x,u,u\n1,2,3\n", "column 2.*column 3"),
        ("a,b\n1,2\n", "no column 'x'"),
        ("x,u\n1,2\n,3\n", "line 3, column x.*missing"),
        ("x,u\n1,2\n11,3\n", "line 3.*outside the domain"),
        ("x,u,sigma\n1,2,0\n", "line 2, column sigma.*not positive"),
        ("x,u [K],sigma [mK]\n1,2,1\n", "one unit"),
        ("x,u\n1,2\n2,3\n3,4\n4,-9999\n", "line 5.*missing reading"),
        ('x,u,note\n1,2,"open\n2,3,\n3,4,\n', "line 2.*quotation mark"),
        ("x u extra\n1 2 3\n2 5\n3 4 5\n", "line 3.*NaN"),
        ("x,u\ninf,about 2\n1,2\n", "line 2, column 1"),
        ("x,u\n", "no rows"),
        ("", "no table"),
        (b"\x00\x01\x02\x03\x00\x00\xff", "not a text file"),
        (b"PK\x03\x04junk", "spreadsheet"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


def test_missing_readings_are_counted(tmp_path):
    found = read(tmp_path, "x,u\n1,\n2,5\n3,NaN\n4,#N/A\n5\n")
    assert found.readings.tolist() == [5]
    assert "dropped 4 row(s)" in found.notes[0]


def test_what_is_left_out_is_noted(tmp_path):
    notes = " ".join(read(tmp_path, "id,x,u,std\n1,1,2,0.1\n#2,2,3,0.1\n").notes)
    assert "'std' is not used" in notes
    assert "1 comment line(s)" in notes


def test_units_are_kept_and_never_mixed(tmp_path):
    found = read(tmp_path, "x [mm],y (mm),T/K\n1,2,3\n", PLANE)
    assert (found.length_unit, found.unit, found.points.tolist()) == ("mm", "K", [[1, 2]])
    for header in ("x [m],y [mm],u", "x_m,y_cm,u"):
        with pytest.raises(InputError, match="mixed units"):
            read(tmp_path, header + "\n1,2,3\n", PLANE)


def test_named_columns(tmp_path):
    found = read(tmp_path, "u,Along [m],T,t\n9,1,2,3\n", names={"x": "along", "u": "t"})
    assert (found.points.tolist(), found.readings.tolist()) == ([[1]], [3])


@pytest.mark.parametrize("content", ["x\n0.5\n2\n", "0.5\n2\n", "Run 3\nx\n0,5\n2\n", "name,x,u\na,0.5,\nb,2,\n"])
def test_points(tmp_path, content):
    assert read(tmp_path, content, readings=False).points.tolist() == [[0.5], [2]]


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Notes on the run"])
    sheet = book.create_sheet("log")
    for row in (["Wall 3"], [], [None, "X [m]", "T (°C)"], [None, 0.5, 1.234], [None, 1, None], [None, 2, "-3,5"]):
        sheet.append(row)
    book.save(path)
    assert read_table(path, LINE, True).readings.tolist() == [1.234, -3.5]
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="sheet = "):
        read_table(path, LINE, True)
    assert read_table(path, LINE, True, sheet="log").unit == "°C"


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="limit is 3"):
        read(tmp_path, "x,u\n" + "1,2\n" * 4)
    monkeypatch.setattr(columns, "MAX_TABLE_BYTES", 5)
    with pytest.raises(InputError, match="limit is"):
        read(tmp_path, "x,u\n1,2\n")


@given(
    values=st.lists(st.tuples(st.floats(0, 10), st.floats(0, 10), st.floats(-80, 80)), min_size=1, max_size=30),
    style=st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("   ", ",")]),
    order=st.permutations(range(4)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.sampled_from([[], ["Größe 12"], ["# a, b; c", ""], ["1 2 3 go"]]),
    mark=st.sampled_from(["", "# "]),
)
def test_round_trip(tmp_path_factory, values, style, order, encoding, ending, above, mark):
    header = ["X [m]", "y [m]", "T (°C)", "sensor"]
    body = [[f"{v:.16e}".replace(".", style[1]) for v in row] + ["s7"] for row in values]
    lines = [style[0].join(row[k] for k in order) for row in (header, *body)]
    content = ending.join([*above, mark + lines[0], *lines[1:]]).encode(encoding)
    found = read(tmp_path_factory.getbasetemp(), content, PLANE)
    np.testing.assert_array_equal(np.column_stack([found.points, found.readings]), values)


@given(st.binary(max_size=60) | st.text('xu019.,;e-\t "#\n', max_size=40).map(lambda text: "x,u\n" + text))
def test_any_file_is_a_table_or_an_input_error(tmp_path_factory, content):
    try:
        found = read(tmp_path_factory.getbasetemp(), content)
    except InputError as error:
        assert "table.csv" in str(error)
    else:
        assert np.isfinite(found.readings).all()


def test_a_stray_cell_far_below_a_worksheets_table_costs_nothing(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Wall 3"], ["x", "u", "note"], [0.5, 1.234], [2, -3, "wet"]):
        book.active.append(row)
    book.active["XFD1048576"] = " "  # Every cell up to it would take 500 GB.
    book.save(tmp_path / "book.xlsx")
    found = read_table(tmp_path / "book.xlsx", LINE, True)
    assert (found.readings.tolist(), found.lines.tolist()) == ([1.234, -3], [3, 4])


def test_a_stray_cell_far_below_an_ods_table_is_refused(tmp_path):
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("table", "office"))
    cell = '<table:table-cell table:number-columns-repeated="99"/><table:table-cell office:value-type="string"/>'
    sheet = f'<table:table-row table:number-rows-repeated="1000000"/><table:table-row>{cell}</table:table-row>'
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as archive:
        archive.writestr("content.xml", f"<office:body {spaces}><table:table>{sheet}</table:table></office:body>")
    with pytest.raises(InputError, match="line 1,000,001 and column 100.*stray cells"):
        read_table(tmp_path / "book.ods", LINE, True)


def test_the_limit_on_the_lines_above_the_header_is_named(tmp_path):
    with pytest.raises(InputError, match="first 2,000 lines, which is the limit"):
        read(tmp_path, "Logger setting: none\n" * 2000 + "x,u\n1,2\n")


def test_columns_by_number(tmp_path):
    for header in ("", "Run 7\n", "a,b,c\n", "u,x,u\n"):
        found = read(tmp_path, header + "1.25,9,0.5\n-3,9,2\n", names={"x": 3, "u": 1})
        assert (found.points.tolist(), found.readings.tolist()) == ([[0.5], [2]], [1.25, -3])
