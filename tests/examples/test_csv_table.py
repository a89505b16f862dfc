"""Files as people save them give the clean file's numbers, or a message that names the cause."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models.pumping_test import read_readings
from models.support.csv_table import TableError, read_table
from models.support.pines import read_points
from tests.support import seeded

CLEAN = "x_m,y_m\n-1.25,0.5\n3,-7.125\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        EUROPEAN.encode(),
        ("sep=;\r\nMännyt, 1998\r\n\r\n" + EUROPEAN.replace("\n", ";\r\n") + ";;\r\n").encode(
            "cp1252"
        ),
        CLEAN.replace(",", "\t").replace("\n", "\r").encode(),
        CLEAN.replace("x_m,y_m", " X (m) , Y M").replace("\n3", "\n\n,\n# moved\n3").encode(),
        'note,y_m,x_m\n"a, b","0,5","\u22121,25"\n,"-7,125",3'.encode(),
    ],
)
def test_variants_read_the_same(content, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    assert read_table(tmp_path / "a.csv", ["x_m", "y_m"]).values.tolist() == [
        [-1.25, 0.5],
        [3, -7.125],
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "needs a header with x_m, y_m"),
        ("x_m,y_m\n", "no rows"),
        ("x_m,y_m,X_M\n1,2,3\n", "x_m appears twice"),
        ("title\nx_m,y_m\n1,2\n\n1,n/a\n", "line 5: y_m is 'n/a'"),
        ("x_m,y_m\n1\n", "line 2: y_m is ''"),
        ("x_m,y_m\n1,5,2,5\n", "line 2: more cells"),
        ("x_m;y_m\n1,5;2\n1,5;2.5\n", "line 3: '2.5'.*both decimal"),
        ("x_m;y_m\n1.234;2\n", "thousands"),
        ("PK\x03\x04", "Save the table as CSV"),
        ("x_m,y_m\n1,2\n6,2\n", "line 3: the point lies outside"),
    ],
)
def test_what_cannot_be_read_is_explained(content, message, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(TableError, match=message):
        read_points(tmp_path / "a.csv")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32"])
def test_a_wide_encoding_is_named(encoding, tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN, encoding)
    with pytest.raises(TableError, match=r"UTF-16.*Save the table as CSV UTF-8"):
        read_points(tmp_path / "a.csv")


def test_a_reading_at_time_zero_is_explained(tmp_path):
    (tmp_path / "a.csv").write_text("distance_m,time_min,drawdown_m\n30,0,0\n30,1,0.2\n")
    with pytest.raises(TableError, match="line 2: time_min is 0"):
        read_readings(str(tmp_path / "a.csv"))


CELLS = st.sampled_from(["1", "2.5", "-3,5", "1e3", "", '"', "x_m", "y_m", "#", "nan", "\0", "é"])


ROWS = st.lists(CELLS | st.text(max_size=3), max_size=4)


@seeded(300)
@given(st.lists(ROWS, max_size=4), st.sampled_from(",;\t| "), st.booleans(), st.binary(max_size=3))
def test_any_csv_is_numbers_or_a_clear_error(tmp_path_factory, rows, delimiter, header, junk):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    lines = [delimiter.join(row) for row in [["x_m", "y_m"]] * header + rows]
    path.write_bytes("\n".join(lines).encode() + junk)
    try:
        table = read_table(path, ["x_m", "y_m"])
    except TableError as error:
        assert re.match(re.escape(str(path)), str(error))
    else:
        assert list(table) == ["x_m", "y_m"]
        assert np.isfinite(table.to_numpy()).all()
