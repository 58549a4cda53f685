"""Tables in the forms that people publish: which columns are taken, and what is refused."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmle import HmleWarning, InputError
from hmle.io import read_table, select_survey

RANDOM = np.random.default_rng(0)
LON, LAT = (10 + 4 * RANDOM.random(30)).round(4), (60 + 2 * RANDOM.random(30)).round(4)
EAST, NORTH = (5e5 + 54e3 * (LON - 10)).round(1), (66e5 + 111e3 * (LAT - 60)).round(1)
VALUE, OTHER = RANDOM.normal(size=(2, 30)).round(3)
COUNT = np.arange(1, 31)


def text(columns, **options):
    return pd.DataFrame(columns).to_csv(index=False, **options)


BODY = text({"x": EAST, "y": NORTH, "v": VALUE}, sep=" ", header=False)
CLEAN = text({"x": EAST, "y": NORTH, "zinc": VALUE})


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return select_survey(read_table(path, **options), **(columns or {}))

    return read


def assert_holds(survey, *columns, metric="euclidean"):
    np.testing.assert_array_equal([*survey.X.T, survey.y], columns)
    assert survey.metric == metric


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


ON_THE_SPHERE = {
    "hemispheres": text({"Lat_N": LAT, "Lon_E": LON, "t": VALUE}),
    "run together": text({"LATDD": LAT, "LONGDD": LON, "t": VALUE}),
    "with axes": text({"Y_lat": LAT, "X_long": LON, "t": VALUE}),
    "prefixes": text({"t": VALUE, "gps_lat": LAT, "gps_lon": LON}),
    "camel case": text({"LatitudeMeasure": LAT, "LongitudeMeasure": LON, "t": VALUE}),
    "copies as X and Y": text({"X": LON, "Y": LAT, "longitude": LON, "latitude": LAT, "t": VALUE}),
    "swapped copies": text({"x": LAT.round(3), "y": LON.round(3), "lon": LON, "lat": LAT, "t": VALUE}),
    "a local grid too": text({"Xloc": EAST, "Yloc": NORTH, "long": LON, "lat": LAT, "t": VALUE}),
    "USGS": "# sites\n#\nagency_cd\tsite_no\tdec_lat_va\tdec_long_va\talt_va\n5s\t15s\t16s\t16s\t8n\n"
    + text(
        {"a": "USGS", "b": [f"0{k}" for k in COUNT], "c": LAT, "d": LON, "e": VALUE}, sep="\t", header=False
    ),
}
ON_A_PLANE = {
    "value first": text({"Au": VALUE, "XCOLLAR": EAST, "YCOLLAR": NORTH}),
    "suffixes": text({"Au": VALUE, "UTMY": NORTH, "UTMX": EAST}),
    "E and N beside degrees": text({"lon": LON, "lat": LAT, "E": EAST, "N": NORTH, "t": VALUE}),
    "rownames": text({"rownames": COUNT, "x": EAST, "y": NORTH, "z": VALUE}),
    "R's X": text({"X": COUNT, "x": EAST, "y": NORTH, "v": VALUE}),
    "R's subset": '"x" "y" "v"\n'
    + "".join(f'"{3 * k}" {line}' for k, line in enumerate(BODY.splitlines(True))),
    "WKT": text({"geometry": [f"POINT ({x} {y})" for x, y in zip(EAST, NORTH, strict=True)], "v": VALUE}),
    "GSLIB with sizes": "Samples\n3 30 1 1\nx\ny\nzinc\n" + BODY,
    "GSLIB's own names": "Samples\n3\nXlocation\nYlocation\nPrimary\n" + BODY,
    "GMT segments": "> track 1\n" + BODY.replace("\n", "\n> -Z5\n>\n", 1),
    "ruled header": "x y v\n--- --- ---\n" + BODY,
    "xz": lzma.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped({"data/points.csv": CLEAN, "README.txt": "Hello", "__MACOSX/._points.csv": "x"}),
}


@pytest.mark.parametrize("name", ON_THE_SPHERE | ON_A_PLANE)
def test_coordinates_are_found(read, name):
    with warnings.catch_warnings(action="error"):
        if name in ON_A_PLANE:
            assert_holds(read(ON_A_PLANE[name]), EAST, NORTH, VALUE)
        else:
            assert_holds(read(ON_THE_SPHERE[name]), LON, LAT, VALUE, metric="sphere")


@pytest.mark.parametrize("names", [("E", "N", "U"), ("East (mm/yr)", "North (mm/yr)", "Up")])
def test_velocities_are_not_coordinates(read, names):
    # A rigid plate moves smoothly, so they are a function of the place all the same.
    velocities = dict(zip(names, (17 + LAT / 10, 15 - LON / 10, VALUE), strict=True))
    with pytest.warns(HmleWarning, match="taken as the value"):
        assert_holds(read(text({"lon": LON, "lat": LAT} | velocities)), LON, LAT, VALUE, metric="sphere")


def test_three_decimals_between_blanks_are_not_thousands(read):
    cells = RANDOM.uniform(100, 999, (9, 3)).round(3)
    assert_holds(read("".join(f"{x:.3f} {y:.3f} {z:.3f}\n" for x, y, z in cells)), *cells.T)
    assert_holds(read("".join(f"{x} {y} {z}\n" for x, y, z in cells.astype(int))), *cells.astype(int).T)


@pytest.mark.parametrize("counter", ["rownames", "obs"])
def test_a_row_number_is_no_coordinate(read, counter):
    with pytest.warns(HmleWarning, match="on a line|counts the rows"):
        assert_holds(read(text({counter: COUNT, "depth": LON, "porosity": VALUE})), LON, VALUE)


def test_depth_down_a_hole_is_used_or_named(read):
    holes = {"easting": EAST[::5].repeat(5), "northing": NORTH[::5].repeat(5), "depth": np.tile(range(5), 6)}
    assert_holds(read(text(holes | {"value": VALUE})), *holes.values(), VALUE)
    for name in ("depth", "Elevation"):
        holes[name] = holes.pop(list(holes)[-1])
        with pytest.warns(HmleWarning, match=f"{name} is not used.*easting,northing,{name}"):
            read(text(holes | {"Au": VALUE}), {"value": "Au"})


def test_a_geometry_outranks_other_numbers(read):
    points = [f"SRID=4326;POINT Z ({x} {y} 0)" for x, y in zip(LON, LAT, strict=True)]
    pytest.importorskip("pyproj")
    survey = read(text({"WKT": points, "elev": OTHER, "ph": COUNT, "zinc": VALUE}), {"value": "zinc"})
    assert_holds(survey, LON, LAT, VALUE, metric="sphere")


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_well_log(read, wrapped):
    head = f"~Version\n VERS. 2.0 :\n WRAP. {'YES' if wrapped else 'NO'} :\n~Well\n NULL. -999.25 :\n"
    head += "~Curve\n DEPT.M : depth\n GR  .API : gamma\n RHOB.G/C3 : density\n~A\n"
    body = "100.0 54.5 2.3\n100.5 -999.25 2.2\n101.0 74.9 2.4\n"
    with pytest.warns(HmleWarning, match="1 of 3 rows"):
        survey = read(head + (body.replace(" ", "\n") if wrapped else body), {"value": "GR"})
    assert_holds(survey, [100, 101], [54.5, 74.9])


def workbook(rows, notes=()):
    book, packed = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for place, note in dict(notes).items():
        book.active[place] = note
    book.save(packed)
    return packed.getvalue()


@pytest.mark.parametrize(
    "notes",
    [{"E2": "mean", "F2": 1.5}, {"D9": "check this"}, {"E1": "mean", "F1": 1.5, "E2": "sd", "F2": 0.3}],
)
def test_notes_beside_a_sheet(read, notes):
    rows = [("x", "y", "zinc"), *np.transpose([EAST, NORTH, VALUE]).tolist()]
    assert_holds(read(workbook(rows, notes)), EAST, NORTH, VALUE)


def test_formulas_without_results_are_named(read):
    rows = [("x", "y", "zinc"), *((x, y, "=A2/1000") for x, y in zip(EAST, NORTH, strict=True))]
    with pytest.raises(InputError, match=r"line 2.*formula whose result was never saved"):
        read(workbook(rows))


def test_a_first_row_below_a_limit_is_no_header(read):
    with pytest.raises(InputError, match="line 2: '<1' in column pb"):
        read("depth,pb\n0.5,<1\n1.5,<1\n2.5,4\n3.5,6\n4.5,5\n", {"value": "pb"})


@pytest.mark.parametrize("mark", ["<0.47", "BDL", "n.d.", "< LOD", ">100"])
def test_non_detects_are_never_to_be_dropped(read, mark):
    lead = np.where(COUNT % 5, mark, VALUE.astype(str))
    with pytest.raises(InputError, match="depth, pb could be the value"):
        read(text({"x": EAST, "y": NORTH, "depth": OTHER, "pb": lead}))
    with pytest.raises(InputError, match="detection limit") as caught:
        read(text({"x": EAST, "y": NORTH, "pb": lead}))
    assert "missing" not in str(caught.value) and "drop" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            text({"x": EAST, "y": NORTH, "tilt_x": VALUE, "tilt_y": OTHER, "t": LON}),
            "tilt_x, tilt_y, t could",
        ),
        (text({"lon": LON, "lat": LAT, "E": VALUE, "N": OTHER}), "E, N could be the value"),
        (text({"grade": VALUE, "RW": EAST, "HW": NORTH}), "coords= and value="),
        (text({"lat1": LAT, "start_lat": LAT, "start_lon": LON, "end_lat": LAT, "end_lon": LON}), "could be"),
        (text({"shape": ["LINESTRING (0 0, 1 1)"] * 30, "a": OTHER, "b": VALUE}), "line 2.*LINESTRING"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "a.csv, b.csv; unpack"),
        (lzma.compress(CLEAN.encode())[:-40], "truncated xz"),
        (gzip.compress(b"X\n\0\0\0\x03" + bytes(40)), "R data file"),
        (b"%PDF-1.7\n\xe2\xe3", "PDF"),
        (b"LASF\0\0", "point cloud"),
        ("<!DOCTYPE html><html>Not found</html>", "web page"),
        ('[{"x": 1, "y": 2}]', "JSON"),
        (bytes(range(1, 256)) * 9, "not text"),
    ],
)
def test_the_real_cause_is_named(read, content, message):
    with pytest.raises(InputError, match=message) as caught:
        read(content)
    assert "encoding" not in str(caught.value) and "--" not in str(caught.value)


TIMES = pd.to_datetime(["2019-12-31 00:00:00", "2020-02-03 15:04:05", "2021-07-25 12:30:00"])


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%y", "%d %B %Y", "%b %d, %Y"),
        *("%Y%m%d", "%Y-%m", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d%b%Y"),
        *("%Y%m%dT%H%M%S", "%a, %d %b %Y %H:%M:%S GMT", "%d.%m.%y %H:%M", "%Y-%m-%d %H:%M:%S.%f"),
    ],
)
def test_dates_in_their_usual_spellings(read, pattern):
    written = TIMES.strftime(pattern)
    expected = (pd.to_datetime(written, format=pattern) - pd.Timestamp(0)) / pd.Timedelta(days=1)
    survey = read(text({"date": written, "level": [1.5, 2.5, 0.5]}))
    np.testing.assert_allclose(survey.X[:, 0], expected, rtol=0, atol=1e-9)


def test_zones_gaps_and_doubtful_dates(read):
    with pytest.warns(HmleWarning, match="1 of 3 rows"):
        survey = read("t,v\n1970-01-02T06:00+06:00,1\n,2\n1970-01-02T00:00-1200,3\n")
    assert survey.X.ravel().tolist() == [1, 1.5]
    doubtful = "t,v\n01/02/1970,1\n03/02/1970,2\n"
    with pytest.raises(InputError, match=r"01 February 1970 or 02 January 1970.*date_format="):
        read(doubtful)
    assert read(doubtful, date_format="%d/%m/%Y").X.ravel().tolist() == [31, 33]
    for cell, message in (("2020-02-30", "not a date"), ("43831", "mixes dates and numbers")):
        with pytest.raises(InputError, match=f"line 4.*{message}"):
            read(f"t,v\n2020-01-01,1\n2020-01-02,2\n{cell},3\n")


@given(st.lists(st.datetimes(pd.Timestamp("1700"), pd.Timestamp("2200")), min_size=1, max_size=5))
def test_any_iso_date_keeps_its_time(read, times):
    survey = read("when,v\n" + "".join(f"{time.isoformat()},1\n" for time in times))
    expected = [(time - pd.Timestamp(0).to_pydatetime()).total_seconds() / 86400 for time in times]
    np.testing.assert_allclose(survey.X[:, 0], expected, rtol=0, atol=1e-9)
