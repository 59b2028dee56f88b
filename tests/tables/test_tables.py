import struct
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pandas
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

from torchsmc import InputError
from torchsmc.tables import rows, text
from torchsmc.tables.numbers import to_angle
from torchsmc.tables.units import Units
from torchsmc.tables.usable import HEAD, read_points

ROWS = [[0.25, 1500.5, 12.125], [0.5, 2500.0, -0.001], [0.5, 2500.0, 14.0]]
CLEAN = "x,y,value\n0.25,1500.5,12.125\n0.5,2500,-0.001\n0.5,2500,14\n"
BODY = CLEAN.split("\n", 1)[1]


def read(folder, content, value=None, *more):
    path = folder / "table.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_points(path, replace(HEAD, given=value), *more)


def numbers(found):
    return np.column_stack([found.points, found.column("value")]).tolist()


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 'x,y,value\n"0,25","1500,5","12,125"\n'
    '"0,5",2500,"-0,001"\n"0,5",2500,14',
    "thousands": 'x,y,value\n0.25,"1,500.5",12.125\n0.5,"2,500",-0.001\n0.5,2 500,14\n',
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "fortran": "  X  Y  VALUE\n 2.5D-01 1.5005d+03 1.2125E+01\n"
    " .5 2500. -1.0D-03\n 5D-1 2.5D3 +14\n",
    "aligned": "well      x (m)   y (m)  head (m)  note\nOld mill   0.25  1500.5    12.125\n"
    "B2         0.5   2500      -0.001  wet\nB3         0.5   2500      14      a b\n",
    "numpy's header": "# x y value\n" + BODY.replace(",", " "),
    "no header": BODY,
    "no header, names first": "".join(f"B{n},{line}\n" for n, line in enumerate(BODY.split())),
    "title and footer": 'Survey of 2024, site 3\n\n# by the 12" probe\n'
    + CLEAN
    + ",,\n\nSource: field book\n",
    "units": "X [m],Y_m,Head (m a.s.l.)\n" + BODY,
    "a row of units": "x,y,value\nm,m,m\n" + BODY,
    "any order": "id,value,depth,y,x\n#1,12.125,3,1500.5,0.25\n"
    "b,-0.001,,2500,0.5\nc,14,5,2500,0.5\n",
    "trailing commas": CLEAN.replace("\n", ",,\r\n"),
    "a row of totals": "name,x,y,value\n"
    + "".join(f"B,{line}\n" for line in BODY.split())
    + "Total,1,2,3",
    "full width": "x （m）,y （m）,value\n" + BODY.replace("14", "１４"),
    "units in cells": "x,y,value\n" + BODY.replace("\n", " m\n"),
    "a gap under the titles": "x,y,value\n" + ",,\n" * 300 + BODY,
    "a cell of spaces": f"x,y,value,a{' ' * 2000}b\n" + BODY.replace("\n", f",c{' ' * 2000}d\n"),
    "geo-eas": "wells, 2024\n4\nNorthing\nground level\nEasting\nhead  m\n"
    + "".join(f"{y} 20 {x} {value}\n" for x, y, value in ROWS),
    "rdb": "# retrieved\n#\nsite_no\tx\ty\thead\n15s\t16n\t16n\t12s\n"
    + "".join(f"007\t{line}\n" for line in BODY.replace(",", "\t").splitlines()),
    "old mac": CLEAN.replace("\n", "\r"),
    "minus sign": CLEAN.replace("-", "−"),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    **{name: ("Brunnen Süd\n" + CLEAN).encode(name) for name in ("cp1252", "cp1250", "cp850")},
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_result(form, tmp_path):
    found = read(tmp_path, FORMS[form])
    assert numbers(found) == ROWS and not found.table.warnings


@pytest.mark.parametrize(
    ("title", "encoding"),
    [
        ("напор", "cp1251"),
        ("Höhe (m ü. NN)", "cp1252"),
        ("Q (m³/d)", "cp1252"),
        ("观测井水位", "gbk"),
        ("井戸の水位", "cp932"),
        ("48°11'21 ±µ³", "utf-8"),
        ("Süd", "utf-16-le"),
    ],
)
@pytest.mark.parametrize("copies", [1, 200])
def test_a_few_letters_among_numbers_are_decoded(title, encoding, copies, tmp_path):
    found = read(tmp_path, (f"x,y,{title}\n" + BODY * copies).encode(encoding), title)
    assert numbers(found) == ROWS * copies


def test_text_that_is_mostly_signs_stays_as_it_is(tmp_path):
    signs = "a" + ".a" * 3000 + "\n" + "$%&*" * 300
    assert text.decode(signs.encode(), tmp_path) == (signs, None)


def test_a_workbook_with_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in (["Heads"], [], [None, "X", "Y", "Head"], *([None, *row] for row in ROWS)):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    content = (tmp_path / "book.xlsx").read_bytes()
    assert numbers(read(tmp_path, content)) == ROWS
    with pytest.raises(InputError, match="not a readable xlsx"):
        read(tmp_path, content[:-300])


@given(
    st.lists(
        st.tuples(*[st.floats(-900, 900).map(lambda v: round(v, 4) + 0.00001)] * 3),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", "."), (" ", ",")]
    ),
    st.sampled_from([".5f", ".9e"]),
    st.booleans(),
)
def test_any_numbers_come_back(tmp_path_factory, rows, style, form, header):
    delimiter, decimal = style
    lines = [delimiter.join(format(v, form).replace(".", decimal) for v in row) for row in rows]
    content = "\n".join([delimiter.join(["x", "y", "value"])] * header + lines)
    np.testing.assert_allclose(
        numbers(read(tmp_path_factory.mktemp("t"), content)), rows, atol=1e-9
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "0.1,0.2,12 m\n", r"row 5, column 'value': '12 m' is not a number\. Correct"),
        (CLEAN + "O.1,0.2,3\n", "row 5, column 'x'"),
        (CLEAN + "0.1,0.2,4O.1\n", "row 5, column 'value'"),
        (CLEAN + "0.1,0.2,inf\n", "row 5, column 'value'"),
        (CLEAN + "0,1,0,2,3,5\n", "row 5: 6 cells for 3 columns"),
        (CLEAN + '0.1,0.2,"3,5"\n', "row 5.*decimal comma, but"),
        ("x\ty\tvalue\n1\t2\t1,234\n", "row 2, column 'value'.*1234 or 1.234"),
        ('name,x,y,value\n"a,1,2,3\nb,4,5,6\nc",7,8,9\n', "row 2.*quotation"),
        ("x,y,depth,temperature\n1,2,3,4\n", "no column 'value'"),
        ("x,y,head (m),head (ft)\n1,2,3,4\n", "could each be value"),
        ("1,2,3,4\n5,6,7,8\n", "Add a header"),
        ("x,y,value\n", "no row"),
        ("x,y,value\n1,2,\n", "no row with all"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not text"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_blank_rows_are_counted_and_markers_warned_of(tmp_path):
    found = read(tmp_path, CLEAN + "0.3,7,\n0.3,8,NA\n0.3,9,-9999\n")
    assert numbers(found) == ROWS
    assert (
        "skipped 2 rows (rows 5, 6)" in found.table.notes[0] and "-9999" in found.table.warnings[0]
    )


def test_limits_give_their_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "MAX_ROWS", 100)
    with pytest.raises(InputError, match="more than 100 rows, which is the limit"):
        read(tmp_path, CLEAN + BODY * 499)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(text.MAX_BYTES * 2)
    with pytest.raises(InputError, match="128 MB, and the limit is 64 MB"):
        read_points(tmp_path / "huge.csv")


def saved_as(kind, path):
    table = [["X", "Y", "HEAD"], *ROWS]
    if kind == "xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("wells")
        for (row, column), cell in np.ndenumerate(np.array(table, object)):
            sheet.write(row + 2, column, cell)
        book.save(path)
    elif kind == "ods":
        pandas.DataFrame(ROWS, columns=table[0]).to_excel(path, engine="odf", index=False)
    else:
        fields = b"".join(
            struct.pack("<11sc4xBB14x", name.encode(), b"N", 12, 3) for name in table[0]
        )
        records = [b" " + "".join(f"{cell:12.3f}" for cell in row).encode() for row in ROWS]
        start = struct.pack("<4BIHH20x", 3, 124, 1, 1, 4, 33 + len(fields), 37)
        path.write_bytes(start + fields + b"\r" + b"".join([b"*" + b"9" * 36, *records]) + b"\x1a")
    return path.read_bytes()


@pytest.mark.parametrize("kind", ["xls", "ods", "dbf"])
def test_other_formats_whatever_their_name(kind, tmp_path):
    content = saved_as(kind, tmp_path / f"made.{kind}")
    assert numbers(read(tmp_path, content)) == ROWS
    with pytest.raises(InputError, match=r"not a readable|cut short"):
        read(tmp_path, content[: len(content) * 2 // 3 if kind == "dbf" else 700])


@pytest.mark.parametrize(
    ("text", "degrees"),
    [
        ("48°11'21\"N", 48.189167),
        ("48° 11′ 21″ S", -48.189167),
        ("W 97 59 10.5", -97.986250),
        ("-97:59:10,5", -97.986250),
        ("11°38.5'E", 11.641667),
        ("-0°30'", -0.5),
        ("11.25°", 11.25),
        ("48°71'", None),
        ("1234", None),
    ],
)
def test_degrees_minutes_and_seconds(text, degrees):
    assert to_angle(text) == (degrees and pytest.approx(degrees, abs=1e-6))


def test_words_in_place_of_readings_are_counted_aloud(tmp_path):
    found = read(tmp_path, CLEAN + "1,7,NM\n1,8,artesian\n1,9,>13.5\n2,9,12.5*\n")
    assert numbers(found) == ROWS
    assert "2 rows (rows 5, 8)" in found.table.notes[0] and "NM, 12.5*" in found.table.notes[0]
    assert "2 rows (rows 6, 7) marked 'artesian', '>13.5'" in found.table.warnings[0]


@pytest.mark.parametrize("place", ["A2000000000", "XFD10000"])
def test_a_stray_cell_far_out_is_refused_before_it_is_allocated(place, tmp_path):
    with zipfile.ZipFile(tmp_path / "far.xlsx", "w") as archive:
        archive.writestr(
            "xl/worksheets/sheet1.xml", f'<row><c r="{place}" t="n"><v>1</v></c></row>'
        )
    with pytest.raises(InputError, match="limit is 10,000,000 cells"):
        read_points(tmp_path / "far.xlsx")


def test_the_unit_of_one_over_a_length_or_a_time():
    units = Units(length="foot", time="day")
    symbols = [units.symbol(kind) for kind in ("per length", "per time", "area")]
    assert symbols == ["1/ft", "1/d", "ft²"]
