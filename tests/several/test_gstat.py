"""Cokriging and block averages against the output of gstat."""

import numpy as np
import pandas as pd
import pytest

from hmle import Coregional, GaussianProcess, Matern

METALS = Coregional([[0.5, 0.52], [0.52, 0.6]], Matern(1, 200, 1.5), nugget=[[0.07, 0.06], [0.06, 0.08]])


def check(gp, theirs, names, **options):
    sites, p = theirs.iloc[:, :2].to_numpy(), len(names)
    mean, std = gp.predict(sites, return_std=True, **options)
    np.testing.assert_allclose(mean.reshape(-1, p), theirs[[f"{n}.pred" for n in names]], rtol=0, atol=1e-7)
    np.testing.assert_allclose(
        std.reshape(-1, p) ** 2, theirs[[f"{n}.var" for n in names]], rtol=0, atol=1e-7
    )
    if p > 1:
        joint = gp.predict(sites[:5], return_cov=True, **options)[1]
        np.testing.assert_allclose(
            joint.diagonal(1)[::p], theirs[f"cov.{names[0]}.{names[1]}"][:5], atol=1e-7
        )


@pytest.mark.parametrize(
    ("name", "step", "options"),
    [
        ("isotopic", 1, {"include_noise": True}),
        ("heterotopic", 3, {"include_noise": True}),
        ("heterotopic_block400_20x20", 3, {"block": 400, "block_points": 20}),
    ],
)
def test_meuse_cokriging(data_dir, name, step, options):
    meuse = pd.read_csv(data_dir / "real/meuse.csv")
    Y = np.log(meuse[["lead", "zinc"]])
    Y.loc[Y.index % step != 0, "lead"] = np.nan
    gp = GaussianProcess(METALS, fixed="all").fit(meuse[["x", "y"]].to_numpy(), Y)
    check(gp, pd.read_csv(data_dir / f"real/gstat/meuse_cokriging_{name}.csv"), ["lead", "zinc"], **options)


@pytest.mark.parametrize(
    ("name", "side", "trend"), [("400_ok", 400, "constant"), ("40_linear", 40, "linear")]
)
def test_meuse_blocks(data_dir, name, side, trend):
    meuse = pd.read_csv(data_dir / "real/meuse.csv")
    gp = GaussianProcess(Matern(0.6, 200, 1.5, 0.08), fixed="all", trend=trend)
    gp.fit(meuse[["x", "y"]].to_numpy(), np.log(meuse.zinc))
    theirs = pd.read_csv(data_dir / f"real/gstat/meuse_block{name}_20x20.csv")
    check(gp, theirs, ["var1"], block=(side, side), block_points=20)


def test_jura_cokriging(data_dir):
    jura, names = pd.read_csv(data_dir / "real/jura.csv"), ["Cd", "Ni", "Zn"]
    nugget = [[0.2, 0.4, 3], [0.4, 8, 10], [3, 10, 100]]
    cov = Coregional([[0.45, 0.8, 9], [0.8, 5, 20], [9, 20, 400]], Matern(1, 0.07, 0.5), nugget)
    cov += Coregional([[0.2, 3, 6], [3, 65, 130], [6, 130, 450]], Matern(1, 0.4, 1.5))
    Y = jura[names].assign(Cd=jura.Cd.where(jura.test == 0))
    gp = GaussianProcess(cov, fixed="all").fit(jura[["Xloc", "Yloc"]].to_numpy(), Y)
    check(gp, pd.read_csv(data_dir / "real/gstat/jura_cokriging_Cd_Ni_Zn.csv"), names, include_noise=True)
