import numpy as np
import pytest
from oracle import dense_covariance

from hmle import Matern, whittle

SPACING = (2.0, 1.0)
TRUTH = whittle.simulate((24, 30), Matern(1, 3, 1.2, 0.05, 40, 0.5), SPACING, 0)
GAPS = np.hypot(*(np.indices(TRUTH.shape) - 10)) < 4
FIELD = np.where(GAPS, np.nan, TRUTH)


def test_gaps_are_filled_by_kriging_with_the_fitted_covariance():
    fit = whittle.fit(FIELD, SPACING, trend="zero", nugget=True, anisotropic=True, fixed={"nugget": 0.05})
    filled, std = fit.fill()
    known, new = (np.argwhere(cells)[:, ::-1] * SPACING[::-1] for cells in (~GAPS, GAPS))
    cross = dense_covariance(fit.covariance, known, new)
    weights = np.linalg.solve(dense_covariance(fit.covariance, known), cross)
    np.testing.assert_allclose(filled[GAPS], FIELD[~GAPS] @ weights, atol=1e-6)
    variances = fit.covariance.variance + 0.05 - (cross * weights).sum(axis=0)
    np.testing.assert_allclose(std[GAPS] ** 2, variances, rtol=1e-5)
    assert (filled[~GAPS] == FIELD[~GAPS]).all() and not std[~GAPS].any()


@pytest.mark.parametrize("anisotropic", [False, True, "axes"])
def test_a_refit_starts_from_the_fit_and_holds_what_it_held(anisotropic):
    fit = whittle.fit(FIELD, SPACING, fixed={"nu": 0.8}, anisotropic=anisotropic)
    held, refitted = fit.to_gaussian_process(), fit.to_gaussian_process(refit=True)
    assert held.covariance_ == fit.covariance
    assert refitted.log_likelihood_ > held.log_likelihood_
    assert (refitted.covariance_.nu, refitted.covariance_.nugget) == (0.8, 0)
    assert np.shape(refitted.covariance_.length_scale) == np.shape(fit.covariance.length_scale)
    assert (refitted.covariance_.ratio < 1) == (anisotropic is True)
