"""Whole groups that are left out, against fits without them."""

import numpy as np
import pandas as pd
import pytest
from formula_oracle import fit, held, survey

import hmle

TERMS = ["(1 | vessel)", "field(heat)"]
FORMULA = " + ".join(["heat", *TERMS])


@pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
@pytest.mark.parametrize(("solver", "n"), [("dense", 150), ("hierarchical", 1500), ("sparse", 1500)])
@pytest.mark.parametrize("column", ["vessel", "strip"])
def test_it_equals_a_fit_without_the_group(solver, n, column):
    table = survey(n, 0).assign(strip=lambda rows: rows.x // 0.1)
    mean, std = fit(table, FORMULA, fixed=held(TERMS), solver=solver).leave_one_out(groups=table[column])
    out = (table[column] == table[column][0]).to_numpy()
    rest = fit(table[~out], FORMULA, fixed=held(TERMS), solver="dense")
    wanted = rest.predict(table[out][["x", "y"]], True, covariates=table[out], include_noise=True)
    np.testing.assert_allclose([mean[out], std[out]], wanted, atol=1e-7 if solver == "dense" else 3e-3)


def test_single_rows_at_repeated_sites_get_a_warning():
    sites = survey(30, 0)
    table = pd.concat([sites.assign(z=sites.z + 0.1 * np.sin(k + sites.index)) for k in range(3)])
    gp = hmle.GaussianProcess(fixed={"nu": 0.5}).fit(table[["x", "y"]].to_numpy(), table.z)
    with pytest.warns(hmle.HmleWarning, match="flatters"):
        by_row = gp.leave_one_out()[0]
    by_site = gp.leave_one_out(groups=table.index)[0]
    assert np.std(by_site - table.z) > 3 * np.std(by_row - table.z)
    with pytest.raises(hmle.InputError, match="groups"):
        gp.leave_one_out(groups=[1, 2])
