import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from families import Cauchy
from oracle import dense_covariance, dense_log_likelihood
from scipy.optimize import minimize
from sklearn.base import clone

import hmle
from hmle import GaussianProcess, InputError, Matern, Spherical, SquaredExponential, whittle

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
X = np.random.default_rng(0).random((120, 2))
y = hmle.simulate(X, Matern(1, 0.08, 1.0, 0.05), 1)
GRID = whittle.simulate((32, 32), Matern(1, 0.08, 1.0), 0.05, 1)
FITS = {
    "scattered": lambda **options: GaussianProcess(**options).fit(X, y).covariance_,
    "gridded": lambda **options: whittle.fit(GRID, 0.05, **options).covariance,
}


def numbers(cov):
    return [getattr(cov, key) for key in ("variance", "length_scale", *cov.shape_parameters, "nugget")]


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.parametrize("name", ["variance", "length_scale", "rho", "practical_range", "nu"])
def test_both_fits_take_the_same_fixed_and_bounds(fit, name):
    free = fit()
    value = getattr(free, name)
    for options in (
        {"fixed": {name: value}},
        {"bounds": {name: (value / 3, None)}},
        {"covariance": free, "fixed": name},
    ):
        assert numbers(fit(**options)) == pytest.approx(numbers(free), rel=5e-3)
    held, bounded = fit(fixed={name: 0.7 * value}), fit(bounds={name: (None, 0.7 * value)})
    assert getattr(held, name) == pytest.approx(0.7 * value, rel=1e-12)
    assert numbers(bounded) == pytest.approx(numbers(held), rel=5e-3, abs=1e-6)


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "gauss"}, "no covariance family 'gauss', only matern"),
        ({"covariance": Spherical}, "covariance must be"),
        ({"covariance": "spherical", "fixed": {"nu": 1}}, "cannot fix 'nu'"),
        ({"covariance": "spherical", "bounds": {"rho": (1, 2)}}, "cannot bound 'rho'"),
        ({"fixed": {"rho": 1}, "bounds": {"length_scale": (1, 2)}}, "not both"),
        ({"fixed": {"rho": -1}}, "rho must be positive"),
        ({"fixed": {"length_scale": (1, 2, 3)}}, "3 values for 2 dimensions"),
        ({"fixed": {"nu": 3}, "bounds": {"nu": (1, 2)}}, "outside its bounds"),
        ({"bounds": {"nu": (np.nan, 2)}}, "no room"),
    ],
)
def test_both_fits_refuse_alike(fit, options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)


@pytest.mark.parametrize(
    "truth", [SquaredExponential(2, 0.1, 0.1), Spherical(2, 0.3, 0.1), Cauchy(2, 0.1, 0.8, 0.1)], ids=repr
)
def test_each_family_reaches_the_optimum_of_a_general_search(truth):
    values = hmle.simulate(X, truth, 2)

    def cost(u):
        return -dense_log_likelihood(dense_covariance(type(truth)(*np.exp(u)), X), values)

    starts = (np.log(numbers(truth.replace(length_scale=k * truth.length_scale))) for k in (0.6, 1, 1.6))
    best = min(minimize(cost, start, bounds=[(-9, 2.9)] * len(start)).fun for start in starts)
    gp = GaussianProcess(truth.name, trend="zero").fit(X, values)
    assert gp.log_likelihood_ == pytest.approx(
        -cost(np.log(np.add(numbers(gp.covariance_), 1e-300))), abs=1e-6
    )
    assert gp.log_likelihood_ > -best - 0.01


@pytest.mark.parametrize("options", [{}, {"n_structures": 2, "fixed": {"nu": 1.5}}])
def test_a_transforms_parameters_can_be_held(options):
    values = np.sinh(y) + np.exp(y / 2)
    free = GaussianProcess(transform="tukey", **options).fit(X, values)
    for shift in (0, 0.3):
        fixed = options.get("fixed", {}) | {"g": free.transform_.g + shift}
        held = clone(free).set_params(fixed=fixed).fit(X, values)
        z = held.transform_.inverse(values)
        exact = (
            dense_log_likelihood(dense_covariance(held.covariance_, X), z)
            - held.transform_.log_slope(z).sum()
        )
        assert (held.transform_.g, held.covariance_.variance) == pytest.approx((fixed["g"], 1))
        assert held.log_likelihood_ == pytest.approx(exact) and "g" not in held.standard_errors_
        assert (held.aic_ == pytest.approx(free.aic_ - 2, abs=0.01)) == (shift == 0)


def test_spherical_kriging_matches_gstat(data_dir):
    data, targets, theirs = (
        pd.read_csv(data_dir / f"real/{name}.csv")
        for name in ("meuse", "gstat/meuse_targets", "gstat/meuse_point_ok_spherical")
    )
    gp = GaussianProcess(Spherical(0.59, 900, 0.05), fixed="all").fit(data[["x", "y"]], np.log(data["zinc"]))
    mean, std = gp.predict(targets[["x", "y"]], return_std=True, include_noise=True)
    np.testing.assert_allclose(np.column_stack([mean, std**2]), theirs.iloc[:, -2:], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "my-cauchy", "solver": "hierarchical", "fixed": {"practical_range": 0.5}},
        {
            "covariance": Cauchy(1, 9, angle=20, ratio=0.5) + Spherical(1, 30),
            "metric": "sphere",
            "fixed": "all",
        },
        {"covariance": {"family": "squared-exponential", "length_scale": 0.1}},
    ],
)
def test_families_survive_saving(options, tmp_path):
    gp = GaussianProcess(**options).fit(X, y)
    gp.save(tmp_path / "m")
    loaded = hmle.load(tmp_path / "m")
    assert (loaded.covariance, loaded.covariance_, loaded.summary()) == (
        gp.covariance,
        gp.covariance_,
        gp.summary(),
    )
    for method, arguments in (("predict", (X + 0.01, True)), ("sample_y", (X[:9] + 0.01,))):
        np.testing.assert_array_equal(getattr(loaded, method)(*arguments), getattr(gp, method)(*arguments))


def test_a_file_needs_its_family_and_the_same_formula(tmp_path):
    GaussianProcess(Cauchy(1, 0.1, nugget=0.1), fixed="all").fit(X, y).save(tmp_path / "m")
    code = "import hmle, sys; hmle.load(sys.argv[1])"
    stranger = subprocess.run([sys.executable, "-c", code, tmp_path / "m"], capture_output=True, text=True)
    assert "cannot be loaded, as there is no covariance family 'my-cauchy'" in stranger.stderr
    with zipfile.ZipFile(tmp_path / "m") as source, zipfile.ZipFile(tmp_path / "other", "w") as target:
        header = json.loads(source.read("model.json"))
        header["families"][0]["check"][1] += 1e-6
        for name in source.namelist():
            target.writestr(name, json.dumps(header) if name == "model.json" else source.read(name))
    with pytest.raises(InputError, match="another correlation"):
        hmle.load(tmp_path / "other")


def test_the_summary_gives_the_practical_range_with_its_error_and_unit():
    gp = GaussianProcess(metric="sphere").fit(X, y)
    row = next(line for line in gp.summary().splitlines() if line.startswith("practical_range")).split()
    searched = GaussianProcess(metric="sphere", bounds={"practical_range": (1, None)}).fit(X, y)
    assert gp.covariance_(float(row[1])) == pytest.approx(0.05 * gp.covariance_.variance, rel=1e-4)
    assert float(row[2]) == pytest.approx(searched.standard_errors_["practical_range"], rel=0.02)
    assert row[3] == "km"
    cornered = GaussianProcess(bounds={"length_scale": (1, None)}).fit(X, y).summary()
    assert next(line for line in cornered.splitlines() if line.startswith("practical")).endswith("on bound")


def test_the_note_on_few_ranges_comes_only_where_there_are_few():
    few = GaussianProcess(fixed={"nu": 0.5}).fit(X, hmle.simulate(X, Matern(1, 1, 0.5), 3))
    many = GaussianProcess(fixed={"nu": 0.5}).fit(X, hmle.simulate(X, Matern(1, 0.04, 0.5, 0.5), 0))
    for gp in (few, many):
        assert gp.standard_errors_["variance"] > 0.3 * gp.covariance_.variance
    assert "few ranges" in few.summary()
    assert "few ranges" not in many.summary()


def test_jura_cadmium_is_sent_to_the_squared_exponential(data_dir):
    data = pd.read_csv(data_dir / "real/jura.csv").query("test == 0")
    summary = GaussianProcess().fit(data.iloc[:, :2], data["Cd"]).summary()
    assert "covariance='squared-exponential'" in summary
    assert "few ranges" not in summary and "e+" not in summary
