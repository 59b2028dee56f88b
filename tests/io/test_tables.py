import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsmc import InputError
from torchsmc.io import sheets, text
from torchsmc.io.headers import Column
from torchsmc.io.observations import HEAD_NAMES, read_points

ROWS = [[0.25, 1500.5, 12.125], [0.5, 2500.0, -0.001], [0.5, 2500.0, 14.0]]
CLEAN = "x,y,value\n0.25,1500.5,12.125\n0.5,2500,-0.001\n0.5,2500,14\n"
BODY = CLEAN.split("\n", 1)[1]


def read(folder, content, value=None, *more):
    path = folder / "table.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_points(path, None, None, Column("value", value, HEAD_NAMES), *more)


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


def test_a_named_column_settles_the_code_page(tmp_path):
    assert numbers(read(tmp_path, ("x,y,напор\n" + BODY).encode("cp1251"), "Напор")) == ROWS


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


def test_degrees_are_warned_of(tmp_path):
    assert (
        "degrees" in read(tmp_path, "x,y,value\n-90.25,33.51,3\n-90.31,33.62,4\n").table.warnings[0]
    )
    assert not read(tmp_path, "x,y,value\n0.6,0.2,3\n0.6,0.8,4\n").table.warnings


def test_a_mostly_blank_noise_column_is_explained(tmp_path):
    with pytest.raises(
        InputError, match=r"column 'sd'.*blank in 2 and zero or negative in 1.*unknown"
    ):
        read(
            tmp_path,
            "x,y,value,sd\n1,2,3,\n2,2,3,0\n3,2,3,.1\n4,2,3,\n",
            None,
            Column("noise", "sd"),
        )


def test_limits_give_their_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_ROWS", 100)
    with pytest.raises(InputError, match="1,501 rows, and the limit is 100"):
        read(tmp_path, CLEAN + BODY * 499)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(text.MAX_BYTES * 2)
    with pytest.raises(InputError, match="128 MB, and the limit is 64 MB"):
        read_points(tmp_path / "huge.csv")
