"""The probability of a censored value, and its derivatives, against mpmath."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

from hmle.models.observation import MODELS

OWN, TRIALS, DISPERSION = (
    {"size": 3.0, "df": 4.0, "shape": 2.0, "precision": 3.0, "dispersion": 4.0, "power": 1.5},
    12,
    0.3,
)


def mass(name, k, eta):
    mean = TRIALS * mpmath.exp(eta)
    if name == "poisson":
        return mean**k * mpmath.exp(-mean) / mpmath.factorial(k)
    if name == "binomial":
        return mpmath.binomial(TRIALS, k) * mpmath.exp(k * eta) / (1 + mpmath.exp(eta)) ** TRIALS
    return mpmath.binomial(k + 2, k) * (3 / (3 + mean)) ** 3 * (mean / (3 + mean)) ** k


def log_tail(name, z, side, eta):
    if MODELS[name].step:
        below = sum(mass(name, k, eta) for k in range(z + (side < 0)))
        return mpmath.log(below if side < 0 else 1 - below)
    mean, ends = TRIALS * mpmath.exp(eta), (0, z) if side < 0 else (z, mpmath.inf)
    if name == "gamma":
        return mpmath.log(mpmath.gammainc(2, *(2 * end / mean for end in ends), regularized=True))
    if name == "beta":
        share = 1 / (1 + mpmath.exp(-eta))
        return mpmath.log(
            mpmath.betainc(3 * share, 3 - 3 * share, ends[0], min(ends[1], 1), regularized=True)
        )
    if name == "tweedie":  # its lumps are exponential, so they are a second Poisson count
        lumps, steps = mpmath.sqrt(mean) / 2, z / (2 * mpmath.sqrt(mean))
        fewer = (mpmath.fsum(steps**i / mpmath.factorial(i) for i in range(k)) for k in range(1, 70))
        above = mpmath.fdot((lumps**k / mpmath.factorial(k) for k in range(1, 70)), fewer) * mpmath.exp(
            -lumps - steps
        )
        return mpmath.log(above if side > 0 else 1 - above)
    t = side * (eta - z) / mpmath.sqrt(DISPERSION)
    if name == "gaussian":
        return mpmath.log(mpmath.ncdf(t))
    return mpmath.log(0.5 + t * (t**2 + 6) / (2 * (t**2 + 4) ** 1.5))  # with four degrees of freedom


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=8)
@given(st.integers(1, 9), st.sampled_from([-1, 1]), st.floats(-6, 3))
def test_a_tail_and_its_derivatives(name, z, side, eta):
    z = z / 10 if name == "beta" else z
    model = MODELS[name](OWN, np.array([1.0 * TRIALS]), np.array([DISPERSION]))
    found = model.any_density(np.array([1.0 * z]), np.array([side]), np.array([eta]))
    with mpmath.workdps(150):
        log, slope, bend = map(float, mpmath.diffs(lambda at: log_tail(name, z, side, at), eta, 2))
    np.testing.assert_allclose(np.ravel(found[:3]), [log, slope, -bend], rtol=1e-5, atol=1e-7)
    assert found.weight >= max(found.curvature, 0)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "binomial"])
def test_a_count_far_on_the_wrong_side_still_pulls_back(name):
    model, sides = MODELS[name](OWN, np.full(2, 1.0 * TRIALS), np.zeros(2)), np.array([-1, 1])
    found = model.any_density(np.array([3.0, 9.0]), sides, -300.0 * sides)
    assert np.isfinite(found).all() and (found.slope * sides > 0).all()


@pytest.mark.parametrize("name", ["gaussian", "student_t"])
@pytest.mark.parametrize("eta", [-1.0, 0.2, 3.0])
def test_the_moments_of_values_that_stop_at_zero(name, eta):
    model = MODELS[name](OWN, np.ones(1), np.array([DISPERSION])).stopping_at_zero()
    first, second = (
        integrate.quad(lambda z, k=k: z**k * np.exp(model.density(z, np.array([eta])).log[0]), 0, np.inf)[0]
        for k in (1, 2)
    )
    np.testing.assert_allclose(
        np.ravel(model.mean_and_variance(np.array([eta]))), [first, second - first**2], 1e-6
    )
