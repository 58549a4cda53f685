"""Frames give the model of the plain arrays that they stand for."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hmle
from hmle import GaussianProcess, HmleWarning, InputError, Matern

RANDOM = np.random.default_rng(0)
X = RANDOM.random((60, 2))
FRAME = pd.DataFrame(
    {"elev": 900 * RANDOM.random(60), "coast": RANDOM.random(60), "soil": np.arange(60) % 3 + 1}
)
DUMMIES = np.column_stack([FRAME.soil == 2, FRAME.soil == 3])
y = hmle.simulate(X, Matern(1, 0.2, 1.5, 0.05), 1) + FRAME.elev.to_numpy() / 100 + DUMMIES @ [4, -1]


def held(length=0.2, **options):
    return GaussianProcess(Matern(1, length, 1.5, 0.05), fixed="all", **options)


def copies(gp, folder):
    gp.save(folder / "m")
    return gp, hmle.load(folder / "m"), pickle.loads(pickle.dumps(gp))


def test_covariates_are_matched_by_name(tmp_path):
    expected = (
        held().fit(X, y, covariates=FRAME.to_numpy()[:, :2]).predict(X, covariates=FRAME.to_numpy()[:, :2])
    )
    for gp in copies(held().fit(X, y, covariates=FRAME[["elev", "coast"]]), tmp_path):
        assert gp.coef_names_ == ["constant", "elev", "coast"]
        for given in (FRAME[["coast", "soil", "elev"]], FRAME.to_numpy()[:, :2], dict(FRAME)):
            np.testing.assert_array_equal(gp.predict(X, covariates=given), expected)
        with pytest.raises(InputError, match="needs the covariates coast"):
            gp.predict(X, covariates=FRAME[["elev", "soil"]])


def test_a_baseline_matches_covariates_by_name():
    forest = hmle.baselines.RandomForest().fit(X, y, FRAME)
    np.testing.assert_array_equal(forest.predict(X, FRAME.iloc[:, ::-1]), forest.predict(X, FRAME.to_numpy()))


@pytest.mark.parametrize(
    "labels", [FRAME.soil.astype("category"), FRAME.soil.map({1: "clay", 2: "none", 3: "sand"})]
)
def test_categories_are_dummies(labels, tmp_path):
    plain = held().fit(X, y, covariates=DUMMIES)
    for gp in copies(held().fit(X, y, covariates=labels), tmp_path):
        assert gp.coef_names_[1:] == [f"soil[{level}]" for level in labels[1:3]]
        assert gp.log_likelihood_ == plain.log_likelihood_
        # A subset has fewer levels, and need not be a category at all.
        found = gp.predict(X[2::3], covariates=labels[2::3].tolist())
        np.testing.assert_allclose(found, plain.predict(X[2::3], covariates=DUMMIES[2::3]))
        with pytest.raises(InputError, match="row 1: 'peat' is a new level of soil"):
            gp.predict(X[:2], covariates=[labels[0], "peat"])
    inside = pd.DataFrame(X, columns=["x", "y"]).assign(soil=labels)
    assert held(covariate_columns=["soil"]).fit(inside, y).log_likelihood_ == plain.log_likelihood_
    means = held(trend="zero").fit(X, y, covariates=labels).coef_
    np.testing.assert_allclose(means, plain.coef_[0] + [0, *plain.coef_[1:]])


def test_levels_that_are_spelled_in_two_ways():
    assert held().fit(X, y, covariates=["grès", "gre\u0300s", "clay"] * 20).coef_names_[1:] == [
        "covariate 1[grès]"
    ]
    with pytest.warns(HmleWarning, match=r"both 'Clay.' and 'clay'"):
        held().fit(X, y, covariates=["clay", "Clay.", "sand"] * 20)


def test_meuse_flood_classes(data_dir):
    meuse = pd.read_csv(data_dir / "real/meuse.csv")
    gp = GaussianProcess().fit(
        meuse[["x", "y"]], np.log(meuse.zinc), covariates=meuse.ffreq.astype("category")
    )
    assert gp.log_likelihood_ == pytest.approx(-66.47, abs=0.01)


def test_latitude_may_come_first(tmp_path):
    degrees = 3 * X + [10, 60]
    frame = pd.DataFrame(degrees, columns=["lon", "lat"])[["lat", "lon"]]
    plain = held(50, metric="sphere").fit(degrees, y)
    for gp in copies(held(50, metric="sphere").fit(frame, y), tmp_path):
        np.testing.assert_array_equal(gp.predict(frame), plain.predict(degrees))
    np.testing.assert_array_equal(plain.predict(frame), plain.predict(degrees))
    likelihoods = [
        hmle.log_likelihood(sites, y, Matern(1, 50), metric="sphere") for sites in (frame, degrees)
    ]
    assert likelihoods[0] == likelihoods[1]
    with pytest.warns(HmleWarning, match="look like degrees"):
        planar = held().fit(frame, y)
    pytest.importorskip("xarray")
    assert hmle.io.predict_grid(planar, (4, 3))["mean"].sizes == {"lat": 3, "lon": 4}


def test_dates_count_in_days_whatever_their_unit(tmp_path):
    days = 18_000 + np.arange(60) / 4
    times = pd.Series(pd.to_datetime(days, unit="D"), name="t")
    expected = held(3).fit(days[:, None], y).predict(days[:, None])
    for gp in copies(held(3).fit(times.astype("M8[us]").to_frame(), y), tmp_path):
        zoned = times.dt.tz_localize("UTC").dt.tz_convert("America/Lima")
        for given in (
            times.astype("M8[s]"),
            times.astype("M8[ns]"),
            zoned,
            times.astype(str),
            times.astype(object),
        ):
            np.testing.assert_array_equal(gp.predict(given.to_frame()), expected)
        assert gp.to_dict()["length_unit"] == "days"
    arrays = held(3).fit(times.to_numpy("M8[ms]")[:, None], y)
    np.testing.assert_array_equal(arrays.predict(times.to_numpy("M8[h]")[:, None]), expected)
    assert hmle.log_likelihood(times.to_numpy(), y, Matern()) == hmle.log_likelihood(days, y, Matern())
    with pytest.raises(InputError, match="fitted with dates"):
        arrays.predict(days[:, None])
    with pytest.raises(InputError, match="row 7: column t holds NaN, NaT"):
        held().fit(times.mask(times.index == 7).to_frame(), y)


def test_points_bring_their_system(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    metres = 1000 * X + [5e5, 5e6]
    frame = geopandas.GeoDataFrame(FRAME, geometry=geopandas.points_from_xy(*metres.T), crs=32633)
    expected = held(200).fit(metres, y, covariates=FRAME.elev).predict(metres, covariates=FRAME.elev)
    for gp in copies(held(200, covariate_columns=["elev"]).fit(frame, y), tmp_path):
        assert (gp.crs_.to_epsg(), gp.metric_, gp.to_dict()["length_unit"]) == (32633, "euclidean", "m")
        np.testing.assert_allclose(gp.predict(frame.to_crs(4326)), expected, atol=1e-7)
    degrees = frame.geometry.to_crs(4326)
    gp, plain = held().fit(degrees, y), held(metric="sphere").fit(degrees.get_coordinates().to_numpy(), y)
    assert (gp.metric_, gp.log_likelihood_, gp.metric) == ("sphere", plain.log_likelihood_, "euclidean")
    np.testing.assert_allclose(plain.predict(frame), gp.predict(degrees), atol=1e-7)
    assert held().fit(degrees.set_crs("IAU_2015:29900", allow_override=True), y).radius_ == pytest.approx(
        6051.8
    )
    for sites, message in ((frame.buffer(1), "Polygon"), (frame.geometry.mask(FRAME.index == 3), "row 3")):
        with pytest.raises(InputError, match=message):
            held().fit(sites, y)
    with pytest.raises(InputError, match="projected"):
        held(metric="sphere").fit(frame, y)
    with pytest.raises(InputError, match="holds a geometry"):
        held().fit(frame, y, covariates=frame)


MIXED = pd.DataFrame({"t": [pd.Timestamp("2020"), 3.5] * 30})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: held().fit(MIXED, y), "mixes dates and numbers"),
        (lambda: held().fit(X, y, covariates=MIXED), "mixes dates and numbers"),
        (lambda: held().fit(MIXED.to_numpy().tolist(), y), "mixes dates and numbers"),
        (lambda: held().fit(X, np.arange(60).astype("M8[D]")), "dates"),
        (lambda: held().fit(pd.DataFrame({"x": X[:, 0], "name": "a"}), y), "'a' in column name"),
        (lambda: held().fit(X, y, covariates=[f"id{k}" for k in range(60)]), "60 categories"),
        (lambda: held().fit(X, y, covariates=[[1], [2, 3]] * 30), "rectangular"),
        (lambda: held().fit(X, y, covariates=pd.Series([[1]] * 60)), "no categories"),
        (lambda: held().fit(X, y, covariates=X[:, 0] * 1j), "complex"),
        (lambda: held().fit(X, y, covariates=FRAME[["elev", "elev"]]), "two columns called elev"),
        (lambda: held().fit(scipy.sparse.csr_array(X), y), "parse"),
        (lambda: held().fit("points.csv", y), "table of sites"),
        (lambda: held().fit(X, y).predict(None), "table of sites"),
        (lambda: hmle.io.predict_grid(held().fit(X, y), (X[:, 0], X[:9, 1])), "number of cells"),
        (lambda: hmle.io.predict_grid(held().fit(X, y), X.T), "number of cells"),
        (lambda: hmle.io.predict_grid(held().fit(X, y), {"x": X[:, 0], "y": X[:, 1]}), "number of cells"),
        (lambda: hmle.io.predict_grid(held().fit(X, y), (5, 5), extent="all"), "extent="),
        (lambda: hmle.io.predict_grid(held().fit(X, y), like=X), "must be a path"),
        (lambda: hmle.io.predict_grid(held(), (5, 5)), "call fit"),
        (lambda: hmle.io.read_table(FRAME), "path"),
        (lambda: hmle.io.write_table("t.csv", X), "columns"),
        (lambda: hmle.io.write_grid("t.nc", X, X), "dict"),
    ],
)
def test_bad_input_raises_an_input_error(call, message):
    pytest.importorskip("xarray")
    with pytest.raises(InputError, match=message) as caught:
        call()
    assert "--" not in str(caught.value)


def test_known_noise_is_routed_through_a_pipeline():
    noise = np.linspace(0, 9, 60)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), held().set_fit_request(noise=True))
        assert clone(pipeline).fit(X, y, noise=noise)[-1].noise_train_.tolist() == noise.tolist()
        assert np.isfinite(
            cross_val_score(pipeline, X, y, cv=2, params={"noise": noise}, error_score="raise")
        ).all()


def test_a_transform_does_not_make_a_transformer():
    pipeline = make_pipeline(StandardScaler(), held(transform="log"))
    expected = clone(pipeline).fit(X, np.exp(y / 9)).predict(X)
    np.testing.assert_array_equal(
        pipeline.set_output(transform="pandas").fit(X, np.exp(y / 9)).predict(X), expected
    )
