"""Faults in the data are named by row, and sound data raise no alarm."""

import warnings

import numpy as np
import pandas as pd
import pytest

import hmle
from hmle import GaussianProcess, HmleWarning, InputError, Matern, MemoryLimitError

X = np.random.default_rng(0).random((150, 2))
y = hmle.simulate(X, Matern(1, 0.1, 1.0, 0.05), 1)
pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")


def told(sites, values, **options):
    return " ".join(GaussianProcess(**options).fit(sites, values).to_dict()["warnings"])


def test_a_copied_row():
    rows = [*range(150), 17]
    assert "rows 17 and 150. A copied row" in told(X[rows], y[rows])
    assert "rows 1017 and 1150" in told(pd.DataFrame(X[rows], 1000 + np.arange(151)), y[rows])
    # Counts at repeated sites agree by chance.
    assert "copied" not in told(X[:50].repeat(3, axis=0), np.random.default_rng(0).poisson(3, 150))


@pytest.mark.parametrize(("transform", "wild"), [(None, 60.0), (None, -999.0), ("log", 1e15)])
def test_a_wild_value(transform, wild):
    values = np.exp(y) if transform else y.copy()
    values[42] = wild
    summary = GaussianProcess(transform=transform).fit(X, values).summary()
    assert f"{wild:g} in row 42" in summary and "no spatial structure" not in summary


def test_a_sharp_peak_is_not_wild():
    sites = np.random.default_rng(0).random((900, 2))
    peak = 12 * np.exp(-np.square(sites - 0.5).sum(axis=1) / 0.01)
    assert "wild" not in told(sites, peak + np.random.default_rng(1).normal(0, 0.5, 900), fixed={"nu": 1.5})


def test_sites_far_from_the_data():
    sites = 1000 * X + [5e5, 5e6]
    gp = GaussianProcess(Matern(1, 100, 1, 0.05), fixed="all").fit(sites, y)
    for far, cause in ((sites[:, ::-1], "swapped"), (X, "another coordinate system")):
        with pytest.warns(HmleWarning, match=f"far outside.*{cause}"):
            gp.predict(far)
    with warnings.catch_warnings(action="error"):
        gp.predict(np.vstack([X, sites[:1]]))
        gp.predict([[5e5 - 100, 5e6 - 100]])


def test_a_covariate_far_outside_its_fitted_range():
    terms = pd.DataFrame({"soil": np.resize(["clay", "sand", "peat"], 150), "height": 100 + 50 * X[:, 0]})
    gp = GaussianProcess(Matern(1, 0.1, 1, 0.05), fixed="all").fit(X, y, covariates=terms)
    for ask in (
        gp.predict,
        lambda sites, covariates: gp.predict_average(sites[:, None], covariates=covariates),
    ):
        with pytest.warns(HmleWarning, match=r"height reaches 400, far outside .*\(100.* at 1 of the sites"):
            ask(X[:3], covariates=terms[:3].assign(height=[120, 400, 180]))
        with warnings.catch_warnings(action="error"):
            ask(X[:3], covariates=terms[:3].assign(height=[60, 125, 190]))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_transform_that_runs_onto_ties_is_refused(sign):
    rain = np.maximum(np.exp(y) - np.quantile(np.exp(y), 0.4), 0)
    with pytest.raises(InputError, match=r"60 of the 150 values are tied at -?0"):
        GaussianProcess(transform="tukey").fit(X, sign * rain)
    assert GaussianProcess(transform="tukey").fit(X, sign * np.exp(y).round(1)).converged_


def test_means_that_dwarf_the_data():
    gp = GaussianProcess(Matern(30, 0.1, 1, 0.05), fixed="all", transform="log").fit(X / 2, np.exp(y))
    with pytest.warns(HmleWarning, match="1 means dwarf the data"):
        gp.predict([[0.2, 0.2], [0.9, 0.9]])


def test_milliseconds_on_one_axis_make_no_sites_coincide():
    sites = np.column_stack([np.tile(X[:15], (10, 1)), 3e10 * np.arange(10).repeat(15)])
    assert "apart" not in told(sites, y, anisotropic=True, fixed={"nu": 1.5})
    assert "(rows 3 and 150)" in told(np.vstack([X, X[3] + 1e-12]), [*y, 0])


def test_longitudes_past_a_full_turn():
    sites, options = (
        X * [360, 100] + [20, -50],
        {"covariance": Matern(1, 900), "fixed": "all", "metric": "sphere"},
    )
    turned = np.column_stack([(sites[:, 0] + 180) % 360 - 180, sites[:, 1]])
    fits = [GaussianProcess(**options).fit(given, y).log_likelihood_ for given in (sites, turned)]
    assert sites.max() > 370 and fits[0] == pytest.approx(fits[1])


def test_argo_is_read(data_dir):
    survey = hmle.io.select_survey(hmle.io.read_table(data_dir / "real/argo2016.csv"), value="temp100")
    assert survey.metric == "sphere" and survey.X[:, 0].max() > 379


def test_too_many_points_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("hmle.inference.driver.fit", lambda *_: pytest.fail("the work began"))
    with pytest.raises(MemoryLimitError, match="300,000 points"):
        GaussianProcess(memory_limit="100MB").fit(np.zeros((300_000, 2)), np.zeros(300_000))
