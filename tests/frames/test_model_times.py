"""A model reads the times of a prediction as it read those of its fit."""

import numpy as np
import pandas as pd
import pytest

import hmle
from hmle import GaussianProcess, HmleWarning, InputError, Matern
from hmle.geometry.months import MEAN_MONTH
from hmle.geometry.series import find_series

pytestmark = pytest.mark.filterwarnings("error::hmle.HmleWarning")
STATIONS = np.random.default_rng(0).random((4, 2))
STEP = np.arange(14).repeat(4)
X, y = np.tile(STATIONS, (14, 1)), np.sin(STEP / 2 + np.tile(STATIONS[:, 0], 14))
MONTHS = pd.date_range("2020-01", periods=15, freq="MS")


def held(time_scale):
    return GaussianProcess(Matern(1, 0.5, 1.5, 0.01, time_scale=time_scale), fixed="all")


@pytest.mark.parametrize(
    "spell",
    [
        lambda months: months,
        lambda months: months.strftime("%Y%m").astype(int).to_numpy(),
        lambda months: months.to_period("M"),
        lambda months: months + pd.offsets.MonthEnd(),
        lambda months: months.tz_localize("Europe/Rome"),
        lambda months: pd.DataFrame({"year": months.year, "month": months.month}),
    ],
)
def test_calendar_months_give_the_model_of_numbered_ones(spell, tmp_path):
    numbered = held(3).fit(X, y, time=STEP)
    held(3 * MEAN_MONTH).fit(X, y, time=spell(MONTHS[STEP])).save(tmp_path / "m")
    gp = hmle.load(tmp_path / "m")
    assert gp.log_likelihood_ == pytest.approx(numbered.log_likelihood_, abs=1e-8)
    assert find_series(np.column_stack([X, gp.time_train_])).length == 14
    forecast = gp.predict(STATIONS, time=spell(MONTHS[[14] * 4]))
    np.testing.assert_allclose(forecast, numbered.predict(STATIONS, time=14), atol=1e-8)


@pytest.mark.parametrize("step", ["h", "MS"])
def test_a_time_without_the_zone_of_the_fit_gets_a_warning(step, tmp_path):
    times = pd.date_range("2024-01-01", periods=14, freq=step, tz="+10:00")
    held(3 * (times[1] - times[0]) / pd.Timedelta(days=1)).fit(X, y, time=times[STEP]).save(tmp_path / "m")
    gp = hmle.load(tmp_path / "m")
    expected = gp.predict(STATIONS[:1], time=times[6].tz_convert("UTC"))
    assert expected == pytest.approx(y[24], abs=0.05)
    with pytest.warns(HmleWarning, match=r"no zone and were taken as UTC.*\+10:00"):
        assert gp.predict(STATIONS[:1], time=str(times[6].tz_convert(None))) == expected
    pytest.importorskip("xarray")
    maps = hmle.io.predict_grid(gp, (1, 1), extent=STATIONS[0].repeat(2), times=times[6:8])
    assert maps["time"].values[0] == times[6].tz_convert(None)
    assert maps["mean"].values[0, 0, 0] == pytest.approx(expected[0], abs=1e-8)


def test_plain_numbers_are_still_no_dates():
    with pytest.raises(InputError, match="fitted with dates"):
        held(90).fit(X, y, time=MONTHS[STEP]).predict(STATIONS, time=14)


def test_years_as_text_are_levels():
    years, gp = (
        pd.Series(2019 + STEP % 3, name="year"),
        GaussianProcess(Matern(1, 0.5, 1.5, 0.1), fixed="all"),
    )
    assert gp.fit(X, y, covariates=years).coef_names_ == ["constant", "year"]
    assert gp.fit(X, y, covariates=years.astype(str)).coef_names_ == ["constant", "year[2020]", "year[2021]"]
    assert gp.predict(X, covariates=years).tolist() == gp.predict(X, covariates=years.astype(str)).tolist()
    assert gp.fit(X, y, covariates=list(map(str, STEP + y))).coef_names_ == ["constant", "covariate 1"]


def test_the_likelihood_of_monthly_dates_is_that_of_numbered_months():
    found, expected = (
        hmle.log_likelihood(X, y, held(scale).covariance, time=time)
        for scale, time in ((3 * MEAN_MONTH, MONTHS[STEP]), (3, STEP))
    )
    assert found == pytest.approx(expected, abs=1e-8)
