import numpy as np
import pandas as pd
import pytest

from hmle import HmleWarning, InputError, Matern, whittle

QUICK = {"standard_errors": False, "test": False}
ROUGH, SMOOTH = (whittle.simulate((32, 32), Matern(1, 1.5, nu), random_state=0) for nu in (0.5, 2))
TERRAIN = np.hstack([ROUGH, SMOOTH])


def test_each_tile_gets_its_own_fit():
    table = whittle.fit_patches(TERRAIN, 2.0, tile=32, n_simulations=19)
    assert table[["patch", "x", "y", "n"]].to_numpy().tolist() == [[1, 31, 31, 1024], [2, 95, 31, 1024]]
    for row, z in zip(table.itertuples(), (ROUGH, SMOOTH), strict=True):
        fit = whittle.fit(z, 2.0, n_simulations=19)
        assert (row.rho, row.nu_se, row.p_value) == (fit.rho, fit.standard_errors["nu"], fit.test.p_value)


def test_a_patch_that_cannot_be_fitted_keeps_its_row():
    disc = np.hypot(*(np.indices((32, 32)) - 15.5)) < 16
    labels = np.hstack([7.0 * disc, np.full((32, 32), np.nan)])
    labels[:2, -2:] = -3
    with pytest.warns(HmleWarning, match="1 of 2 patches could not"):
        table = whittle.fit_patches(TERRAIN, labels=labels, **QUICK).set_index("patch")
    assert "too small" in table.error[-3] and np.isnan(table.nu[-3])
    assert table.nu[7] == whittle.fit(ROUGH, mask=disc).covariance.nu


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either labels or tile"),
        ({"tile": 3}, "none of the .* too small"),
        ({"tile": 32, "taper": "box"}, "taper must be"),
        ({"labels": np.ones((3, 3))}, "labels has shape"),
        ({"labels": TERRAIN}, "whole numbers"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        whittle.fit_patches(TERRAIN, **options)


@pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
def test_a_cluster_gives_the_same_tables():
    from clusters import local_client

    jobs = (
        lambda **more: whittle.fit_patches(TERRAIN, tile=32, n_simulations=19, **more),
        lambda **more: whittle.simulation_study((16, 16), Matern(), n_fields=12, **QUICK, **more),
    )
    with local_client(threads=2) as client:
        for job in jobs:
            pd.testing.assert_frame_equal(job(client=client), job(), check_exact=True)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) == 4
