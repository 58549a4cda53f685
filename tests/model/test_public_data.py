"""Options that combine, on public data."""

import numpy as np
import pandas as pd
import pytest

from hmle import GaussianProcess, Matern

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")


@pytest.mark.slow
def test_censored_cadmium_is_cokriged_as_well_as_half_its_limit_and_better_than_alone(data_dir):
    data = pd.read_csv(data_dir / "real/jura.csv")
    X, test = data[["Xloc", "Yloc"]], data.test == 1
    limit = data.Cd[~test].quantile(1 / 3)
    below, Y = (data.Cd <= limit) & ~test, data[["Cd", "Ni", "Zn"]].assign(Cd=data.Cd.where(~test))
    levels = (np.arange(100) + 0.5) / 100

    def crps(sites, y, **keywords):
        gp = GaussianProcess(transform="log").fit(sites, y, **keywords)
        quantiles = gp.predict_quantiles(X[test], levels, include_noise=True).reshape(test.sum(), -1, 100)
        errors = data.Cd[test].to_numpy()[:, None] - quantiles[:, 0]
        return 2 * np.mean(errors * (levels - (errors < 0)))

    flags = pd.DataFrame({"Zn": 0, "Ni": 0, "Cd": -1 * below})  # found by name
    joint = crps(X, Y.assign(Cd=Y.Cd.mask(below, limit)), censored=flags)
    assert joint < 1.01 * crps(X, Y.assign(Cd=Y.Cd.mask(below, limit / 2)))
    assert joint < 0.8 * crps(X[~test], data.Cd[~test].clip(limit), censored=-1 * below[~test])


def test_moose_by_reml_agrees_with_spmodel(data_dir):
    data = pd.read_csv(data_dir / "real/moose.csv")
    arguments = {"X": data[["x", "y"]], "y": data.presence, "covariates": data[["elev"]]}
    options = {"likelihood": "binomial", "method": "reml"}
    ours = GaussianProcess(fixed={"nu": 0.5}, **options).fit(**arguments)
    theirs = GaussianProcess(Matern(3.746, 32_030, 0.5), fixed="all", **options).fit(**arguments)
    np.testing.assert_allclose(
        [theirs.coef_[1], theirs.coef_standard_errors_[1]], [0.002365, 0.003184], 0.005
    )
    assert 0 < ours.log_likelihood_ - theirs.log_likelihood_ < 0.02
    assert ours.covariance_.length_scale == pytest.approx(32_030, rel=0.05)


def test_a_nugget_that_ends_on_0_is_held_for_the_other_errors(data_dir):
    data = pd.read_csv(data_dir / "real/loaloa.csv")
    terms = data[["elev1", "elev2", "elev3", "elev4", "maxNDVI1", "seNDVI"]]
    free, held = (
        GaussianProcess(likelihood="binomial", metric="sphere", fixed=fixed).fit(
            data[["longitude", "latitude"]], data.npos, trials=data.ntot, covariates=terms
        )
        for fixed in ({}, {"nugget": 0})
    )
    assert free.covariance_.nugget == 0 < free.standard_errors_.pop("nugget")
    assert free.standard_errors_ == pytest.approx(held.standard_errors_, rel=0.01)
    assert free.standard_errors_["variance"] == pytest.approx(0.33, abs=0.015)


@pytest.mark.parametrize(("likelihood", "theirs"), [("poisson", -456.676), ("negative_binomial", -454.684)])
def test_an_interaction_on_moose_agrees_with_gpboost(data_dir, likelihood, theirs):
    data = pd.read_csv(data_dir / "real/moose.csv")
    gp = GaussianProcess(
        formula="elev * strat", likelihood=likelihood, approximation="laplace", fixed={"nu": 0.5}
    )
    assert gp.fit(data[["x", "y"]], data["count"], covariates=data).log_likelihood_ == pytest.approx(
        theirs, abs=0.002
    )
