"""hmle reads back the text that it writes, and other programs never take it for a formula or a new row."""

import csv
import re

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from surveys import survey_of

from hmle import InputError
from hmle.io import read_grid, read_table, write_table
from hmle.io.numerals import is_missing, is_number

pytestmark = pytest.mark.filterwarnings("error::hmle.HmleWarning")
CHARACTERS = [*map(chr, range(33)), *"=+-@'\",;|#>/\x7f\x85\u2028＝é1N"]
LABELS = st.lists(st.text(CHARACTERS, max_size=6), min_size=1, max_size=5)


@settings(max_examples=150)
@given(LABELS, st.sampled_from([".csv", ".tsv", ".csv.gz"]), st.integers(0, 2))
@example(["north field\r=1+1", "+N", "'+N", "#1", "> 3 m", "\t=1", '",\x12'], ".csv", 0)
def test_any_label_comes_back(tmp_path, labels, ending, place):
    numbers = np.arange(len(labels)) + 0.5
    columns = [("x", numbers), ("=y", -numbers)]
    columns.insert(place, ("label", np.array(labels, object)))
    write_table(path := tmp_path / f"t{ending}", dict(columns))
    table = read_table(path)
    assert list(table.columns) == [name for name, _ in columns]
    assert list(table.columns["label"]) == [label.replace("\0", "\ufffd") for label in labels]
    np.testing.assert_array_equal(table.numbers("=y"), -numbers)
    if ending == ".csv":
        with open(path, encoding="utf-8-sig", newline="") as file:
            cells = [row[place] for row in csv.reader(file)][1:]
        assert len(cells) == len(labels)
        assert all(is_number(cell) or is_missing(cell) for cell in cells if re.match(r"\s*[=+@-]", cell))


def test_labels_come_back_from_a_large_file(tmp_path):
    labels = ["+N", "#2", "plain"] * 4000
    write_table(tmp_path / "t.csv", {"label": labels, "x": np.arange(12_000) / 7, "y": np.ones(12_000)})
    assert list(read_table(tmp_path / "t.csv").columns["label"]) == labels


@pytest.mark.parametrize("ending", [".csv", ".tsv", ".xlsx"])
@pytest.mark.parametrize(
    "columns",
    [
        {"zone": ["a", "b", "Total"], "v": [1.0, 2.0, 3.0]},
        {"v": [1.0, 2.0, np.nan], "zone": ["a, b", "Sum", "Mean"], "w": [1.0, 2.0, 1.5]},
        {"zone": ["1", "2", "north, east"], "v": [1.0, 2.0, np.nan]},
        {"zone": ["a"] * 29_999 + ["Total"], "v": np.arange(30_000) / 7},
    ],
    ids=["total", "mean", "footnote", "large"],
)
def test_a_last_row_that_looks_like_a_remark_comes_back(tmp_path, columns, ending):
    if ending == ".xlsx":
        columns = {name: cells[-50:] for name, cells in columns.items()}
    write_table(path := tmp_path / f"t{ending}", columns)
    table = read_table(path)
    assert list(map(str, table.columns["zone"])) == columns["zone"]
    np.testing.assert_allclose(table.numbers("v"), columns["v"], rtol=1e-14)


@pytest.mark.parametrize(
    "text", ['"zone","v"\n"a",1\n"b",2\n"Total",3\n', '"zone","v"\n"a","1"\n"b","2"\n"Total","3"\n']
)
def test_quotation_marks_that_every_row_has_do_not_save_a_total(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.warns(match="a footnote or a total"):
        assert len(read_table(tmp_path / "t.csv")) == 2


def test_an_empty_row_keeps_its_place(tmp_path):
    write_table(tmp_path / "t.csv", {"mean": [1.5, np.nan, 2.5]})
    np.testing.assert_array_equal(read_table(tmp_path / "t.csv").numbers("mean"), [1.5, np.nan, 2.5])


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [("# id, lat, lon, temp", " "), ("#id,lat,lon,temp", "\t"), ("# id lat lon temp", ",")],
)
def test_a_header_in_a_comment_may_have_its_own_delimiter(tmp_path, header, delimiter):
    survey = survey_of(tmp_path, f"{header}\n" + "1 45.5 11.2 2.6\n2 45.4 11.7 1.5\n".replace(" ", delimiter))
    assert (survey.coords, survey.value, survey.y.tolist()) == (("lon", "lat"), "temp", [2.6, 1.5])


@pytest.mark.parametrize(
    "head",
    [
        "/ XYZ EXPORT [01/02/2020]\n/\n/   X    Y   MAG\n/==== ==== ====\n//Flight 3\n",
        "X Y MAG\n",
        "/X,Y,MAG\n",
        "",
    ],
)
def test_geosoft_markers_are_skipped(tmp_path, head):
    body = "Line 10\n1.5 2.5 50.1\n2.5 2.5 *\n//Date 2020/01/02\nTie  200.1\n1.5 3.5 50.3\n"
    with pytest.warns(Warning, match=f"1 of 3 rows.*line {head.count(chr(10)) + 3}"):
        survey = survey_of(tmp_path, head + body)
    assert (survey.X.tolist(), survey.y.tolist()) == ([[1.5, 2.5], [1.5, 3.5]], [50.1, 50.3])
    assert survey.value == ("MAG" if head else "column3")


def test_a_gslib_grid_without_sizes_is_told_where_they_go(tmp_path):
    path, rest = tmp_path / "grid.dat", "\nPrimary\nSecondary\n" + "1.5 2.5\n" * 6
    path.write_text("Field\n2" + rest)
    with pytest.raises(InputError, match="nx ny nz after the 2 on its second line"):
        read_grid(path, variable="Primary")
    path.write_text("Field\n2 3 2 1" + rest)
    assert read_grid(path, variable="Primary").values.shape == (2, 3)
