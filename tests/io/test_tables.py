"""However a table is saved, it gives the numbers of the clean file, or an error that names the cause."""

import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmle import HmleWarning, InputError
from hmle.io import read_table, select_survey, write_table
from hmle.io.coordinates import match_coordinates

DATA = np.array([[10.5, 7.25, 1022.5], [11.75, 8.0, -14.25], [12.0, 6.5, 0.257], [9.125, 5.75, 269.0]])
BODY = "".join(f"{x},{y},{z}\n" for x, y, z in DATA)
CLEAN = "x,y,zinc\n" + BODY
LABELLED = "site,x,y,zinc,note\n" + "".join(
    f"Zürich {i},{x},{y},{z},près du pont\n" for i, (x, y, z) in enumerate(DATA)
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def prefixed(header, cells):
    return (
        header + "\n" + "".join(cell + line for cell, line in zip(cells, BODY.splitlines(True), strict=True))
    )


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return select_survey(read_table(path, **options), **(columns or {}))

    return read


def assert_clean(survey):
    np.testing.assert_array_equal(np.column_stack([survey.X, survey.y]), DATA)


QUIET = {
    **{name: LABELLED.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "ctrl-z": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "aligned": "  " + CLEAN.replace(",", " \t  "),
    "spaced commas": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "decimal commas and blanks": GERMAN.replace(";", " "),
    "decimal commas without header": GERMAN.partition("\n")[2],
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands": GERMAN.replace("1022", "1.022"),
    "thousands by narrow space": GERMAN.replace("1022", "1\u202f022"),
    "quoted thousands": CLEAN.replace("1022.5", '"1,022.5"'),
    "sep hint": "sep=;\n" + GERMAN,
    "title": "Soil survey, 2024\n\n" + CLEAN,
    "padded title": "Survey,2024,\n,,\n" + CLEAN,
    "title and unknown names": "Soil survey of 2024\na,b,c\n" + BODY,
    "units row": "x,y,zinc\nm,m,ppm\n" + BODY,
    "ERDDAP's units": "x,y,zinc\ndegrees_east,degrees_north,ppm\n" + BODY,
    "units in names": "X (m),Y [m],Zinc (mg/kg)\n" + BODY,
    "year as a name": "x,y,2024\n" + BODY,
    "no header": BODY,
    "savetxt": "# made by a script\n# x y z\n" + BODY.replace(",", " "),
    "comment only": "# three columns here\n" + BODY.replace(",", " "),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiter": "x,y,zinc\n" + BODY.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("12.0", "x,y,zinc\n12.0"),
    "unicode minus": CLEAN.replace("-", "−"),
    "fullwidth digits": CLEAN.replace("10.5", "１０．５"),
    "fortran exponent": CLEAN.replace("1022.5", "1.0225D+03"),
    "pandas index": prefixed(",x,y,zinc", ["0,", "1,", "2,", "3,"]),
    "numeric identifier": prefixed("StationID,x,y,zinc", ["7,", "1,", "2,", "3,"]),
    "identifiers with #": prefixed("hole,x,y,zinc", ["#1,", "#2,", "#3,", "#4,"]),
    "tabs, labels and no header": prefixed("", ["site 1,", "pit,", "site 3,", "site 4,"]).replace(",", "\t"),
    "GSLIB": "Soil data\n3\nx\ny\nzinc in ppm\n" + BODY.replace(",", " "),
    "units between blanks": "X (m) Y (m) Zinc [mg/kg]\n" + BODY.replace(",", " "),
    "R row names": prefixed('"x","y","zinc"', ['"1",', '"2",', '"3",', '"4",']).replace(",", " "),
    "line break in a cell": LABELLED.replace("près du pont", '"wet,\nclay"'),
    "column order": "ZINC,Northing,EASTING\n" + "".join(f"{z},{y},{x}\n" for x, y, z in DATA),
}


@pytest.mark.parametrize("name", QUIET)
def test_variant_reads_as_the_clean_file(read, name):
    with warnings.catch_warnings(action="error"):
        assert_clean(read(QUIET[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LABELLED.encode("cp1252"), "cp1252"),
        (CLEAN + "Total,,1277.5\n", "total"),
        (LABELLED + "Total,43.375,27.5,1277.507,\n", "total"),
        (CLEAN + "Source: the survey office\n", "footnote"),
        (CLEAN + "#1,2,3\n", "begin with #"),
        ("0,1,2\n" + BODY, "header_row=0"),
        (CLEAN + "1,2,NA\n3,,4\n#N/A,5,6\n", "3 of 7 rows.*line 6"),
        ("x,y,zinc\n1,2,\n" + BODY, "1 of 5 rows.*line 2"),
    ],
)
def test_variant_reads_with_a_warning(read, content, message):
    with pytest.warns(HmleWarning, match=message):
        assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y,z\n", "no rows"),
        (CLEAN.replace("1022.5", "<0.5"), "line 2: '<0.5' in column zinc.*detection limit"),
        (BODY.replace("10.5", "1O.5"), "line 1: '1O.5'"),
        (CLEAN.replace("0.257", "inf"), "line 4: 'inf'.*finite"),
        (CLEAN.replace("0.257", "1e999"), "line 4.*infinite"),
        (CLEAN.replace("0.257", "1_2"), "line 4"),
        (CLEAN.replace("0.257", "0,257"), "line 4: 4 cells"),
        (CLEAN.replace("8.0,", "").replace(",", " "), "line 3: 2 cells"),
        (GERMAN.replace("0,257", "0.25"), "another decimal mark"),
        ("x;y;z\n1;2;1,234\n3;4;5,678\n", "decimal="),
        ("x;y;z\n1,5;2;1.234\n3;4;5.678\n", "decimal="),
        (LABELLED.replace("Zürich 1", '"Zürich 1'), "never closed"),
        ("x,y,zinc,lead\n1,2,3,4\n", "zinc, lead.*value="),
        ("x,y,height,lead\n1,2,3,<1\n4,5,6,<1\n", "height, lead.*value="),
        ("1,2,3,4\n5,6,7,8\n", "coords="),
        ("x,x,y,z\n1,2,3,4\n", "coords="),
        ("lon,lat\n1,2\n", "no column of numbers"),
        ("lon,lat,t\n10,95,1\n", "line 2: the latitude 95"),
        (gzip.compress(CLEAN.encode())[:-9], "truncated gzip"),
        (b"PK\x03\x04 and no more", "damaged|extra"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel"),
        (b"\x01\x02\0\0\0\x07" * 9, "not text"),
    ],
)
def test_doubtful_file_is_refused(read, content, message):
    with pytest.raises(Exception, match=message) as caught:
        read(content)
    assert caught.type.__module__ == "hmle.errors"


def test_options_settle_what_is_ambiguous(read):
    assert read("x;y;z\n1;2;1,234\n", decimal=",").y == 1.234
    assert read("x;y;z\n1;2;1,234\n", decimal=".").y == 1234
    assert len(read("0,1,2\n" + BODY, header_row=0).y) == 5
    assert_clean(read(CLEAN.replace(",", ":"), delimiter=":"))
    assert read("1,2,3,4\n5,6,7,8\n", {"coords": ["2", "3"], "value": "1"}).X.tolist() == [[2, 3], [6, 7]]
    assert read(CLEAN.replace("zinc", "Žďár").encode("cp1250"), encoding="cp1250").value == "Žďár"


@pytest.mark.parametrize("content", ["x,y\n1,2\n", "depth,porosity\n1,2\n", "1,2,\n3,4,\n"])
def test_two_columns_are_a_line_with_a_warning(read, content):
    with pytest.warns(HmleWarning, match="on a line"):
        survey = read(content)
    assert (survey.X[0].tolist(), survey.y[0]) == ([1], 2)


def test_cyrillic_code_page_is_recognised(read):
    text = LABELLED.replace("près du pont", "глина у старого моста").replace("Zürich", "Скважина")
    with pytest.warns(HmleWarning, match="cp1251"):
        assert_clean(read(text.encode("cp1251")))


@pytest.mark.parametrize("code", ["-9999", "-9999.9", "99999", "-3.4028235e+38"])
def test_suspected_code_gets_a_warning_and_a_flag(read, code):
    content = CLEAN + f"1,2,{code}\n"
    with pytest.warns(HmleWarning, match="missing=") as caught:
        assert len(read(content).y) == 5
    with pytest.warns(HmleWarning, match="1 of 5 rows"):
        assert_clean(read(content, missing=[str(caught[0].message).split("'")[-2]]))


def test_a_code_among_ordinary_values_is_not_suspected(read):
    with warnings.catch_warnings(action="error"):
        assert read(CLEAN + "1,2,999\n").y[-1] == 999


@pytest.mark.parametrize(
    ("header", "coords", "metric"),
    [
        ("Latitude,Longitude,t", ("Longitude", "Latitude"), "sphere"),
        ("t,decimalLatitude,decimalLongitude", ("decimalLongitude", "decimalLatitude"), "sphere"),
        ("lat_deg,t,LNG", ("LNG", "lat_deg"), "sphere"),
        ("POINT_Y,POINT_X,t", ("POINT_X", "POINT_Y"), "euclidean"),
        ("z,y,x", ("x", "y"), "euclidean"),
        ("x,y,z,value", ("x", "y", "z"), "euclidean"),
        ("lon,lat,utm_e,utm_n,t", ("utm_e", "utm_n"), "euclidean"),
    ],
)
def test_coordinates_are_recognised(read, header, coords, metric):
    survey = read(header + "\n" + ",".join("12345"[: header.count(",") + 1]))
    assert (survey.coords, survey.metric) == (coords, metric)


@pytest.mark.parametrize(
    ("fitted", "content", "expected"),
    [
        (("x", "y"), "Y,X\n1,2", ("X", "Y")),
        (("lon", "lat"), "Latitude,Longitude\n1,2", ("Longitude", "Latitude")),
        (("northing", "easting"), "x,y\n1,2", ("y", "x")),
        (("column1", "column2"), "y,x\n1,2", ("x", "y")),
        (("x", "y"), "1,2\n3,4", ("column1", "column2")),
        (("x", "y"), "x;y\n", ("x", "y")),
        (("x", "y"), "lon,lat\n1,2", None),
        (("x", "y", "z"), "x,y\n1,2", None),
        (("depth", "time"), "time,height\n1,2", None),
    ],
)
def test_sites_are_matched_to_the_fitted_coordinates(tmp_path, fitted, content, expected):
    (tmp_path / "sites").write_text(content)
    table = read_table(tmp_path / "sites")
    if expected:
        assert match_coordinates(table, fitted) == expected
    else:
        with pytest.raises(InputError, match="coords="):
            match_coordinates(table, fitted)


def test_workbook_with_notes_a_title_and_two_tables(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Read me"])
    for title in ("Soil", "Water"):
        sheet = book.create_sheet(title)
        for row in (["Survey"], [], [None, "X", "Y", "zinc"], *([None, *row] for row in DATA.tolist())):
            sheet.append(row)
        book.save(tmp_path / f"{title}.xlsx")
    assert_clean(select_survey(read_table(tmp_path / "Soil.xlsx")))
    assert_clean(select_survey(read_table(tmp_path / "Water.xlsx", sheet="water")))
    with pytest.raises(InputError, match=r"Soil, Water.*sheet="):
        read_table(tmp_path / "Water.xlsx")


def test_npy_is_read_without_pickle(tmp_path):
    np.save(tmp_path / "plain.npy", DATA)
    assert_clean(select_survey(read_table(tmp_path / "plain.npy")))
    np.save(tmp_path / "objects.npy", DATA.astype(object))
    with pytest.raises(InputError, match="pickle"):
        read_table(tmp_path / "objects.npy")


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1, max_size=8),
    st.sampled_from([".csv", ".tsv", ".csv.gz", ".npy"]),
)
def test_numbers_survive_writing_and_reading(tmp_path, rows, ending):
    write_table(tmp_path / f"t{ending}", dict(zip("abc", np.array(rows).T, strict=True)))
    table = read_table(tmp_path / f"t{ending}")
    np.testing.assert_array_equal(np.column_stack([table.parse(name) for name in "abc"]), rows)
