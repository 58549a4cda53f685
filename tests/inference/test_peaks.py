"""Real surveys whose likelihood has a higher peak than the nearest one."""

import pandas as pd
import pytest

from hmle import GaussianProcess, Matern

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")


def test_an_anisotropic_fit_finds_the_smooth_peak(data_dir):
    parana = pd.read_csv(data_dir / "real/parana.csv")
    peak = GaussianProcess(Matern(18480, 106.1, 20, 517.8, angle=70.73, ratio=0.4162), fixed="all")
    known, found = (
        gp.fit(parana[["x", "y"]], parana.rain) for gp in (peak, GaussianProcess(anisotropic=True))
    )
    assert found.log_likelihood_ > known.log_likelihood_ - 0.01
