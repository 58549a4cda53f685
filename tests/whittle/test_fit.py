import numpy as np
import pytest
import scipy.io
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import hmle
from hmle import HmleWarning, InputError, Matern, whittle

pytestmark = pytest.mark.filterwarnings("error")

FIELD = whittle.simulate((40, 48), Matern(2.0, 2.0, 1.0), random_state=0)


def triple(fit):
    return [fit.covariance.variance, fit.covariance.length_scale, fit.covariance.nu]


@pytest.mark.parametrize(
    ("limit", "count", "expected", "accepted"),
    [
        (np.pi, 7172, [563_955, 18.969, 0.5493, 8.950, 0.999], True),
        (None, 9124, [602_410, 4.851, 1.0386, 3.147, 1.722], False),
    ],
)
def test_venus(data_dir, limit, count, expected, accepted):
    z = scipy.io.loadmat(data_dir / "venus/patch53.mat")["topodata"]
    fit = whittle.fit(z, max_wavenumber=limit, n_simulations=99)
    assert fit.n_wavevectors == count
    assert [*triple(fit), fit.rho, fit.test.statistic] == pytest.approx(expected, rel=5e-4)
    assert (fit.test.p_value > 0.05) == accepted


@pytest.mark.parametrize("method", ["debiased", "plain"])
def test_the_optimum_is_that_of_a_general_optimiser(method):
    z = FIELD.copy()
    z[:6, :9] = np.nan
    power = whittle.periodogram(z, taper="tukey")
    k = 2 * np.pi * np.hypot(*np.ix_(*map(np.fft.fftfreq, z.shape)))

    def misfit(x):
        cov = Matern(*np.exp(x))
        spectrum = whittle.blurred_spectrum(z.shape, cov, mask=~np.isnan(z), taper="tukey")
        spectrum = spectrum if method == "debiased" else cov.spectral_density(k)
        return np.nanmean(np.log(spectrum) + power / spectrum)

    fit = whittle.fit(z, taper="tukey", method=method)
    best = scipy.optimize.minimize(misfit, np.log([2, 2, 1]), tol=1e-9)
    assert triple(fit) == pytest.approx(np.exp(best.x), rel=1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-9)


@pytest.mark.parametrize(
    ("shape", "spacing", "cov", "options"),
    [
        (4000, 0.1, Matern(3.0, 0.8, 1.7), {"taper": "tukey"}),
        ((90, 70), (2.0, 1.0), Matern(1.0, 4.0, 0.3), {"trend": "linear"}),
        ((96, 96), 1.0, Matern(1.0, 3.0, 1.5, 0.05), {"nugget": True, "taper": "outline"}),
        ((96, 80), (1.0, 1.5), Matern(1.0, 4.0, 1.0, 0, 120, 0.4), {"anisotropic": True, "north_up": True}),
        ((70, 90), 1.0, Matern(1.0, (3.0, 1.0), 1.0), {"anisotropic": "axes", "trend": "zero"}),
        ((18, 22, 26), (1.0, 2.0, 3.0), Matern(1.0, (4.0, 2.0, 1.0), 0.8), {"anisotropic": True}),
    ],
)
def test_the_truth_is_recovered_within_its_errors(shape, spacing, cov, options):
    z = whittle.simulate(shape, cov, spacing, 3, north_up=options.get("north_up", False))
    fit = whittle.fit(z, spacing, **options)
    truth = whittle.fit(z, spacing, covariance=cov, fixed="all", **options).estimates
    assert fit.converged
    for name, (low, high) in fit.confidence_intervals(0.999).items():
        assert low < truth[name] < high < 4 * truth[name], name


@given(unit=st.floats(-8, 8), scale=st.floats(-12, 12), offset=st.floats(-1e3, 1e3))
def test_units_do_not_matter(unit, scale, offset):
    unit, scale = 10**unit, 10**scale
    reference = whittle.fit(FIELD, nugget=True, max_wavenumber=np.pi)
    fit = whittle.fit((FIELD + offset) * scale, unit, nugget=True, max_wavenumber=np.pi / unit)
    assert np.divide(triple(fit), [scale**2, unit, 1]) == pytest.approx(triple(reference), rel=1e-3)


def test_every_way_to_mark_gaps_gives_the_same_fit():
    mask = np.random.default_rng(0).random(FIELD.shape) < 0.8
    holed = np.where(mask, FIELD, np.nan)
    expected = whittle.fit(holed).covariance
    assert whittle.fit(np.where(mask, FIELD, np.inf), mask=mask * 1).covariance == expected
    assert whittle.fit(np.ma.array(FIELD, mask=~mask)).covariance == expected
    assert np.isnan(holed[~mask]).all()


def test_a_plane_is_removed():
    tilted = FIELD + 3 * np.arange(48) - np.arange(40)[:, None]
    assert triple(whittle.fit(tilted, trend="linear")) == pytest.approx(
        triple(whittle.fit(FIELD, trend="linear"))
    )


def test_the_angle_runs_counter_clockwise_from_the_last_axis():
    y, x = np.indices((30, 36))
    sites = np.column_stack([x.ravel(), 1.5 * y.ravel()])
    z = hmle.simulate(sites, Matern(1, 4, 1, angle=30, ratio=0.3), random_state=0).reshape(x.shape)
    fit = whittle.fit(z, (1.5, 1), anisotropic=True)
    assert fit.covariance.angle == pytest.approx(30, abs=4)
    np.testing.assert_array_equal(fit.grid.sites(), sites)
    flipped = whittle.fit(z[::-1], (1.5, 1), anisotropic=True, north_up=True)
    assert flipped.estimates == pytest.approx(fit.estimates, rel=1e-3)


@pytest.mark.parametrize("name", ["variance", "length_scale", "rho", "nu", "nugget", "angle", "ratio"])
def test_holding_a_parameter_at_its_estimate_changes_nothing(name):
    z = whittle.simulate((48, 48), Matern(1, 2.5, 1.5, 0.05, 60, 0.5), random_state=1)
    free = whittle.fit(z, nugget=True, anisotropic=True)
    held = whittle.fit(z, nugget=True, anisotropic=True, fixed={name: free.estimates[name]})
    assert held.estimates == pytest.approx(free.estimates, rel=2e-3)
    assert held.estimates[name] == pytest.approx(free.estimates[name], rel=1e-12)
    assert len(held.parameter_names) == 5


def test_a_nugget_of_zero_is_an_answer():
    fits = [whittle.fit(z, nugget=True) for z in whittle.simulate((32, 32), Matern(1, 1.5, 1), 1, 0, size=6)]
    zero = next(fit for fit in fits if fit.covariance.nugget == 0)
    assert triple(zero) == pytest.approx(triple(whittle.fit(zero.grid)), rel=1e-3)
    assert zero.confidence_intervals()["nugget"][0] == 0 < zero.standard_errors["nugget"]


def test_wave_vectors_can_be_chosen():
    k = 2 * np.pi * np.hypot(*np.ix_(*map(np.fft.fftfreq, FIELD.shape)))
    ring = (k >= 0.2) & (k < 2)
    fit = whittle.fit(FIELD, min_wavenumber=0.2, max_wavenumber=2)
    np.testing.assert_array_equal(~np.isnan(fit.residuals), ring)
    half = ring & (np.arange(48) < 25)
    assert whittle.fit(FIELD, wavevectors=half).covariance == fit.covariance
    assert np.nanmean(fit.residuals) == pytest.approx(1)


def test_threads_do_not_change_the_result():
    z = whittle.simulate((230, 220), Matern(1, 3, 1), random_state=0)
    reports = []
    for threads in (1, 3):
        with hmle.num_threads(threads):
            reports.append(whittle.fit(z, n_simulations=19).to_dict())
    assert reports[0] == reports[1]


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (np.full((20, 20), np.nan), {}, "every cell is NaN"),
        (np.full((20, 20), 0.1), {}, "constant"),
        (np.add(*np.indices((20, 20))), {"trend": "linear"}, "constant once"),
        (FIELD[:4, :4], {}, "too small"),
        (FIELD[:2], {"anisotropic": True}, "too small for anisotropy"),
        (FIELD, {"mask": np.ones((48, 40))}, r"mask has shape \(48, 40\)"),
        (FIELD, {"mask": np.zeros((40, 48))}, "leaves no data"),
        (FIELD, {"mask": FIELD}, "only True"),
        (FIELD, {"taper": "box"}, "taper must be"),
        (FIELD, {"taper": -np.ones((40, 48))}, "negative"),
        (FIELD, {"spacing": -1}, "positive"),
        (FIELD, {"spacing": (1, 2, 3)}, "3 values"),
        (FIELD, {"max_wavenumber": 0.1}, "Nyquist"),
        (FIELD, {"fixed": ["nu"]}, "need values"),
        (FIELD, {"fixed": {"range": 2}}, "cannot fix"),
        (FIELD, {"nugget": 0.3}, "True or False"),
        (FIELD, {"trend": "cubic"}, "trend must be"),
        (FIELD[0], {"anisotropic": True}, "1-D"),
        (np.where(FIELD > 2, np.inf, FIELD), {}, "infinite"),
        (np.where(FIELD > 2, -3.4e38, FIELD), {}, "no-data"),
        (FIELD * 1j, {}, "real"),
        (np.ones((3, 3, 3, 3)), {}, "1, 2 or 3"),
        ([[1, 2], [3]], {}, "rectangular"),
    ],
)
def test_bad_input_is_named(z, options, message):
    with pytest.raises(InputError, match=message):
        whittle.fit(z, **options)


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (whittle.simulate((24, 24), Matern(1, 40, 1), 1, 0), {"fixed": {"length_scale": 40}}, "under 2πρ"),
        (np.random.default_rng(0).normal(size=(32, 32)), {}, "below the spacing"),
        (
            np.diff(np.random.default_rng(0).normal(size=500)),
            {"fixed": {"length_scale": 9}},
            "nu ran to its bound",
        ),
        (np.where(FIELD > 2, -9999, FIELD), {}, "-9999 is far"),
        (whittle.simulate(3000, Matern(1, 8, 8), 1, 0), {"taper": "hann"}, "rounding"),
    ],
)
def test_doubtful_fits_warn(z, options, message):
    with pytest.warns(HmleWarning) as caught:
        fit = whittle.fit(z, **options)
    assert [str(warning.message) for warning in caught] == fit.warnings
    assert message in " ".join(fit.warnings)
