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


def test_a_rough_field_gives_way_to_noise_over_a_thin_smooth_one(data_dir):
    island = pd.read_csv(data_dir / "real/rongelap.csv")
    peak = GaussianProcess(Matern(3.85, 58.65, 20, 3.67, angle=155.19, ratio=0.0612), fixed="all")
    known, found = (
        gp.fit(island[["x", "y"]], island["count"] / island.seconds)
        for gp in (peak, GaussianProcess(anisotropic=True))
    )
    assert found.log_likelihood_ > known.log_likelihood_ - 0.01 > -363.2
