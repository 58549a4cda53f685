"""NetCDF and Zarr as agencies publish them: stations, profiles and tracks, and grids with further axes."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

from hmle import HmleWarning, InputError, MemoryLimitError
from hmle.io import read_grid, read_table, select_survey, write_grid

xr, pyproj, netCDF4, zarr = map(pytest.importorskip, ("xarray", "pyproj", "netCDF4", "zarr"))

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
HOURS = {"units": "hours since 2024-01-01 00:00:00"}
DOWN = {"units": "m", "positive": "down"}
LON, LAT = np.array([5.0, 6.5, 8.25]), np.array([50.0, 52.0, 51.0])
# Six observations: the station of each, its hour and its value.
STATION, HOUR, RAIN = np.array([[0, 0, 0, 1, 2, 2], [0, 6, 12, 6, 0, 12], [1, 2, 3, 4, 5, 6]])
STATIONS = {
    "lon": ("station", LON, EAST),
    "lat": ("station", LAT, NORTH),
    "name": ("station", np.array([b"Aa", b"B", b"Ccc"]), {"cf_role": "timeseries_id"}),
}
N = np.nan
SHUFFLED = [4, 0, 3, 1, 5, 2]
LAYOUTS = {
    "orthogonal": STATIONS
    | {"time": ("time", [0, 6, 12], HOURS), "rain": (("station", "time"), [[1, 2, 3], [N, 4, N], [5, N, 6]])},
    "time first": STATIONS
    | {"time": ("time", [0, 6, 12], HOURS), "rain": (("time", "station"), [[1, N, 5], [2, 4, N], [3, N, 6]])},
    "incomplete": STATIONS
    | {
        "time": (("station", "obs"), [[0, 6, 12], [6, -1, -1], [0, 12, -1]], HOURS | {"missing_value": -1}),
        "rain": (("station", "obs"), [[1, 2, 3], [4, N, N], [5, 6, N]]),
    },
    "contiguous": STATIONS
    | {
        "row_size": ("station", [3, 1, 2], {"sample_dimension": "obs"}),
        "time": ("obs", HOUR, HOURS),
        "rain": ("obs", (10 * RAIN).astype("i2"), {"scale_factor": 0.1}),
    },
    "indexed": STATIONS
    | {
        "which": ("obs", STATION[SHUFFLED], {"instance_dimension": "station"}),
        "time": ("obs", HOUR[SHUFFLED], HOURS),
        "rain": ("obs", 1.0 * RAIN[SHUFFLED]),
    },
    "points or a track": {
        "lon": ("time", LON[STATION], EAST),
        "lat": ("time", LAT[STATION], NORTH),
        "time": ("time", HOUR, HOURS | {"bounds": "ends"}),
        "ends": (("time", "side"), np.column_stack([HOUR - 1, HOUR + 1])),
        "rain": ("time", 1.0 * RAIN),
    },
    "tracks": {
        "lon": (("track", "obs"), LON[STATION].reshape(2, 3), EAST),
        "lat": (("track", "obs"), LAT[STATION].reshape(2, 3), NORTH),
        "time": (("track", "obs"), HOUR.reshape(2, 3), HOURS | {"calendar": "noleap"}),
        "track": ("track", [4901, 4902], {"cf_role": "trajectory_id"}),
        "rain": (("track", "obs"), 1.0 * RAIN.reshape(2, 3)),
    },
}


def save(path, variables, form="NETCDF4", **attrs):
    dataset = xr.Dataset(variables, attrs=attrs)
    with warnings.catch_warnings(action="ignore"):  # of what Zarr has not standardised
        if form.startswith("zarr"):
            dataset.to_zarr(path, zarr_format=int(form[-1]))
        else:
            dataset.to_netcdf(path, format=form)
    return path


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "zarr2"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_rows(tmp_path, layout, form):
    table = read_table(save(tmp_path / "rain", LAYOUTS[layout], form))
    assert len(table) == (9 if layout in ("orthogonal", "time first") else 6)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*3 of 9 rows have a missing value")
        survey = select_survey(table, time="time")
    assert (survey.coords, survey.value, survey.metric) == (("lon", "lat"), "rain", "sphere")
    order = np.argsort(survey.y)
    np.testing.assert_allclose(survey.y[order], RAIN)
    np.testing.assert_array_equal(survey.X[order], np.column_stack([LON, LAT])[STATION])
    times = np.datetime64("2024-01-01") + HOUR.astype("m8[h]")
    np.testing.assert_array_equal(survey.time.to_numpy()[order], times)
    if "name" in LAYOUTS[layout]:
        assert table.columns["name"][survey.rows][order].tolist() == ["Aa", "Aa", "Aa", "B", "Ccc", "Ccc"]


def test_profiles_at_stations_are_ragged_twice(tmp_path):
    variables = STATIONS | {
        "of": ("profile", [2, 0], {"instance_dimension": "station"}),
        "levels": ("profile", [1, 2], {"sample_dimension": "obs"}),
        "time": ("profile", [24, 48], HOURS),
        "depth": ("obs", [5.0, 1.0, 9.0, N], DOWN),
        "salt": ("obs", [35.0, 34.0, 33.0, N]),
    }
    table = read_table(save(tmp_path / "casts.nc", variables, featureType="timeSeriesProfile"))
    found = np.column_stack([table.numbers(name) for name in ("lon", "time", "depth", "salt")])
    assert found.tolist() == [[8.25, 19724, 5, 35], [5, 19725, 1, 34], [5, 19725, 9, 33]]
    with pytest.raises(InputError, match="levels counts 9 values, but obs has only 4"):
        read_table(
            save(tmp_path / "bad.nc", variables | {"levels": ("profile", [1, 8], variables["levels"][2])})
        )


def test_casts_whose_variables_each_have_a_dimension(tmp_path):
    variables = STATIONS | {"z": ("z_obs", [0.0, 10, 0, 0, 20], DOWN)}
    variables |= {"heat": ("heat_obs", [9.0, 8, 7, 6, 5]), "salt": ("salt_obs", [35.0, 34, 33])}
    for name, counts in (("z", [2, 1, 2]), ("heat", [2, 1, 2]), ("salt", [0, 1, 2])):
        variables[f"{name}_row_size"] = ("station", counts, {"sample_dimension": f"{name}_obs"})
    table = read_table(save(tmp_path / "casts.nc", variables))
    found = [table.numbers(name) for name in ("lat", "z", "heat", "salt")]
    expected = [[50, 50, 52, 51, 51], [0, 10, 0, 0, 20], [9, 8, 7, 6, 5], [N, N, 35, 34, 33]]
    np.testing.assert_array_equal(found, expected)


def test_one_profile_has_its_place_as_single_numbers(tmp_path):
    variables = {"lon": ((), 5.0, EAST), "lat": ((), 50.0, NORTH), "version": ((), 3)}
    variables |= {"depth": ("depth", [1.0, 2.0, 5.0], DOWN), "salt": ("depth", [35.0, 34.0, 33.0])}
    table = read_table(save(tmp_path / "cast.nc", variables, featureType="profile"))
    assert set(table.columns) == {"lon", "lat", "depth", "salt"}
    assert select_survey(table, coords=["depth"], value="salt").X.tolist() == [[1], [2], [5]]


def test_a_buoy_has_axes_of_one_cell(tmp_path):
    axes = {
        "time": ("time", [0, 6], HOURS),
        "depth": ("depth", [1.0]),
        "lat": ("lat", [5.0]),
        "lon": ("lon", [4.0]),
    }
    table = read_table(save(tmp_path / "buoy.nc", axes | {"sst": (tuple(axes), np.ones((2, 1, 1, 1)))}))
    assert select_survey(table, time="time").describe().startswith("2 rows; coordinates lon, lat; value sst")


def test_numbered_gauges_are_no_series(tmp_path):
    variables = STATIONS | {"station": ("station", [10, 20, 30]), "rain": ("station", [1.0, 2, 3])}
    with pytest.raises(InputError, match="stations, profiles or tracks"):
        read_grid(save(tmp_path / "a.nc", variables))
    transect = variables | {"station": ("station", [10, 20, 30], {"units": "km"})}
    assert read_grid(save(tmp_path / "b.nc", transect)).spacing == (10,)


def test_the_attributes_tell_the_coordinates_and_their_system(tmp_path):
    rain = {"rain": ("n", [1.0, 2.0, 3.0], {"grid_mapping": "utm"})}
    degrees = {"a": ("n", LON, EAST), "b": ("n", LAT, NORTH)}
    survey = select_survey(read_table(save(tmp_path / "a.nc", rain | degrees)))
    assert (survey.coords, survey.metric) == (("a", "b"), "sphere")
    radians = {name: ("n", np.radians(a), {"units": "radians"}) for name, a in (("lon", LON), ("lat", LAT))}
    np.testing.assert_allclose(select_survey(read_table(save(tmp_path / "b.nc", rain | radians))).X, survey.X)
    about = [{"standard_name": f"projection_{axis}_coordinate", "units": "km"} for axis in "xy"]
    plane = {"e": ("n", [500.0, 501, 503], about[0]), "f": ("n", [0.0, 4, 1], about[1])}
    mapping = {"utm": ((), 0, pyproj.CRS(32633).to_cf())}
    table = read_table(save(tmp_path / "c.nc", rain | degrees | plane | mapping))
    np.testing.assert_allclose(select_survey(table, value="rain", crs="EPSG:4326").X[0], [15, 0], atol=1e-9)


def test_a_variable_on_other_dimensions_is_named_and_can_be_chosen(tmp_path):
    variables = STATIONS | {"rain": ("station", [1.0, 2, 3]), "power": (("station", "band"), np.eye(3, 2))}
    with pytest.warns(HmleWarning, match="no column for power.*layer='power'"):
        assert len(read_table(save(tmp_path / "a.nc", variables))) == 3
    table = read_table(tmp_path / "a.nc", layer="power")
    assert [table.numbers(name).tolist() for name in ("rain", "power")] == [
        [1, 1, 2, 2, 3, 3],
        [1, 0, 0, 1, 0, 0],
    ]


@pytest.mark.parametrize("about", [{"units": "months since 2000-01-01"}, HOURS | {"calendar": "360_day"}])
def test_times_that_are_no_dates_stay_numbers(tmp_path, about):
    path = save(tmp_path / "a.nc", LAYOUTS["orthogonal"] | {"time": ("time", [0, 6, 12], about)})
    with pytest.warns(HmleWarning, match="no dates of our calendar"):
        assert read_table(path).numbers("time")[:3].tolist() == [0, 6, 12]


def test_a_table_is_refused_from_its_declared_size(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("obs", 10**9)
        for name in ("lon", "lat", "rain"):
            file.createVariable(name, "f4", ["obs"], zlib=True)
    with pytest.raises(MemoryLimitError, match="1,000,000,000 rows"):
        read_table(tmp_path / "a.nc", memory_limit="1GB")


@pytest.mark.parametrize("layout", ["orthogonal", "time first", "incomplete", "contiguous", "indexed"])
def test_stations_are_no_grid(tmp_path, layout):
    with pytest.raises(InputError, match=r"stations, profiles or tracks.*GaussianProcess"):
        read_grid(save(tmp_path / "a.nc", LAYOUTS[layout]))


Z = np.random.default_rng(0).normal(size=(2, 3, 4)).round(3)
AXES = {"lat": ("lat", [50.0, 50.5, 51.0], NORTH), "lon": ("lon", [4.0, 4.25, 4.5, 4.75], EAST)}


def test_a_regular_grid_is_no_table_but_an_uneven_one_is(tmp_path):
    variables = AXES | {"z": (("lat", "lon"), Z[0])}
    with pytest.raises(InputError, match=r"regular grid.*hmle\.whittle"):
        read_table(save(tmp_path / "even.nc", variables))
    path = save(tmp_path / "uneven.nc", variables | {"lat": ("lat", [50.0, 50.1, 51.0], NORTH)})
    with pytest.raises(InputError, match="fit the cells as points"):
        read_grid(path)
    survey = select_survey(read_table(path))
    assert (survey.X[5].tolist(), survey.y[5]) == ([4.25, 50.1], Z[0, 1, 1])


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
@pytest.mark.parametrize(
    ("name", "labels", "about"),
    [("expver", [1, 5], {}), ("level", [500, 600], {"units": "hPa"}), ("model", [b"a", b"b c"], {})],
)
def test_an_axis_of_labels_is_no_axis_of_space(tmp_path, name, labels, about, order):
    dims = tuple((name, "lat", "lon")[k] for k in order)
    path = save(tmp_path / "a.nc", AXES | {name: (name, labels, about), "z": (dims, Z.transpose(order))})
    with pytest.raises(InputError, match=f"2 steps of {name}; choose .* band=1, .* select="):
        read_grid(path)
    label = labels[1].decode() if name == "model" else labels[1]
    for choice in ({"band": 2}, {"select": {name: label}}):
        np.testing.assert_array_equal(read_grid(path, **choice).values, Z[1])
    assert read_grid(path, spacing=(1, 2, 3)).spacing == (1, 2, 3)


@pytest.mark.parametrize(("name", "about"), [("z", {}), ("k", {"units": "metres"})])
def test_an_axis_of_length_makes_a_cube(tmp_path, name, about):
    axes = {name: (name, [0.0, 2.0], about), "y": ("y", [0.0, 3, 6]), "x": ("x", [0.0, 4, 8, 12])}
    assert read_grid(save(tmp_path / "a.nc", axes | {"v": ((name, "y", "x"), Z)})).spacing == (2, 3, 4)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_is_read_as_netcdf_is(tmp_path, version):
    packed = np.round(1000 * Z).astype("i2")
    packed[1, 0, 0] = -32000
    about = {"scale_factor": 0.001, "_FillValue": np.int16(-32000)}
    variables = AXES | {"time": ("time", [0, 24], HOURS), "sst": (("time", "lat", "lon"), packed, about)}
    expected = read_grid(save(tmp_path / "a.nc", variables), band=2)
    assert np.isnan(expected.values).sum() == 1
    folder = save(tmp_path / "a.zarr", variables, f"zarr{version}")
    flat = shutil.make_archive(tmp_path / "flat", "zip", folder)
    nested = shutil.make_archive(tmp_path / "nested", "zip", tmp_path, "a.zarr")
    for path in (folder, folder / "sst", flat, nested):
        found = read_grid(path, select={"time": "2024-01-02"})
        np.testing.assert_array_equal(found.values, expected.values)
        assert (found.lattice, found.geographic) == (expected.lattice, True)


def test_zarr_without_names_for_its_axes(tmp_path):
    zarr.save_array(str(tmp_path / "one.zarr"), Z[0])
    np.testing.assert_array_equal(read_grid(tmp_path / "one.zarr").values, Z[0])
    zarr.save_group(str(tmp_path / "all.zarr"), a=Z[0], b=Z[1], x=5.0 * np.arange(4), y=2.0 * np.arange(3))
    grid = read_grid(tmp_path / "all.zarr", variable="b")
    assert (grid.values.tolist(), grid.spacing) == (Z[1].tolist(), (2, 5))


def check_layer_of_dates(path, shape):
    days = pd.date_range("2024", periods=shape[0]).to_numpy()
    layer = np.broadcast_to(np.arange(shape[0], dtype=float)[:, None, None], shape)
    axes = {"time": days, "y": np.arange(shape[1]), "x": np.arange(shape[2])}
    write_grid(path, {"mean": layer}, axes, crs="EPSG:32633")
    with netCDF4.Dataset(path) as file:
        assert file.dimensions["time"].isunlimited()
        assert (file["mean"].shape, file["mean"][-1, -1, -1]) == (shape, shape[0] - 1)
    assert (read_grid(path, select={"time": "2024-01-03"}).values == 2).all()


def test_a_large_layer_is_written_step_by_step(tmp_path, monkeypatch):
    monkeypatch.setattr("hmle.io.formats.netcdf_writer._LARGEST_VARIABLE", 400)
    check_layer_of_dates(tmp_path / "a.nc", (5, 4, 3))


@pytest.mark.slow
def test_a_layer_above_2_gib(tmp_path):
    check_layer_of_dates(tmp_path / "a.nc", (270, 1000, 1000))
    (tmp_path / "a.nc").unlink()
