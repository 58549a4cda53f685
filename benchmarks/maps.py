"""Maps with standard deviations, polygons, draws and totals. Times are in U.

python -m benchmarks.maps [small] [large] [stations] [polygons] [draws] [streamed] [coverage]
"""

import os
import tempfile
from functools import partial

import numpy as np
import pandas as pd

import hmle
from benchmarks.common import data_dir, load_kaust, markdown_table, run_parts, unit_time
from benchmarks.measure import on_two_cores, timed, warm_up
from benchmarks.startup import run
from hmle import GaussianProcess, Matern

CHECKED = 2000  # cells of each map


def _units(seconds: float) -> str:
    return f"{seconds / unit_time():.2f}"


def _map_row(name: str, n: int) -> tuple[str, ...]:
    """At the true parameters. The checked cells are kriged on their own, by a solver at a tight tolerance."""
    data = load_kaust(name)
    X, y = data.X[:n], data.y[:n]
    gp = GaussianProcess(data.covariance, fixed="all").fit(X, y)
    scattered = timed(gp.predict, data.X_test, True)[1]
    gp.fit(X, y)
    found, seconds = timed(hmle.io.predict_grid, gp, (1000, 1000), extent=(-0.02, 1.02, -0.02, 1.02))
    rows, columns = np.random.default_rng(0).integers(1000, size=(2, CHECKED))
    judge = GaussianProcess(data.covariance, fixed="all", solver="hierarchical", tol=1e-6).fit(X, y)
    mean, std = judge.predict(np.column_stack([found.x[columns], found.y[rows]]), True)
    errors = (
        np.abs(found[key].values[rows, columns] - one) / std for key, one in (("mean", mean), ("std", std))
    )
    row = name, f"{n:,}", _units(seconds), *(f"{one.max():.3%}" for one in errors), _units(scattered)
    print(row, flush=True)
    return row


def _map_table(*jobs: tuple[str, int]) -> str:
    warm_up()
    header = "field", "points", "1000 × 1000 cells", "worst mean", "worst std", "10,000 scattered sites"
    return markdown_table(header, [_map_row(*job) for job in jobs])


def small() -> str:
    return _map_table(("G13", 2000), ("G13", 10_000))


def large() -> str:
    return _map_table(("G13", 90_000), ("G11", 90_000), ("G5", 90_000))


def stations() -> str:
    """10,000 standard deviations on the KAUST 2022 field in space and time, at its true parameters."""
    train, test = (
        pd.read_csv(data_dir() / "kaust2022" / f"spacetime_{part}.csv") for part in ("train", "test")
    )
    cov = hmle.Gneiting(0.9, 0.08, 1.0, time_scale=0.304, alpha=0.6, beta=0.9)
    gp = GaussianProcess(cov, fixed="all").fit(train[["x", "y"]], train.z, time=train.t)
    seconds = timed(gp.predict, test[["x", "y"]], True, time=test.t)[1]
    return f"{_units(seconds)} U, by the {gp.to_dict()['solver']} solver"


def polygons() -> str:
    """100 discs that nearly tile a rough field of 2,000 points."""
    import shapely

    X, cov = np.random.default_rng(0).random((2000, 2)), Matern(1.0, 0.1, 0.5, 0.05)
    gp = GaussianProcess(cov, fixed="all").fit(X, hmle.simulate(X, cov, 0))
    discs = shapely.buffer(shapely.points((np.indices((10, 10)).reshape(2, -1).T + 0.5) / 10), 0.05)
    gp.predict_average(discs[:1], True)
    return f"{_units(timed(gp.predict_average, list(discs), True)[1])} U"


def _cod() -> tuple[pd.DataFrame, pd.DataFrame]:
    return pd.read_csv(data_dir() / "real" / "pcod.csv"), pd.read_csv(data_dir() / "real" / "pcod_grid.csv")


def draws() -> str:
    """200 draws of the presence of cod in one year, from a lasting field and yearly ones."""
    tows, cells = _cod()
    cov = Matern(0.33, 11.0, 1.0, time_scale=0.02) + Matern(6.8, 11.8, 1.0, time_scale=np.inf)
    gp = GaussianProcess(cov, likelihood="binomial", fixed="all").fit(
        tows[["X", "Y"]], tows.present, time=tows.year
    )
    gp.sample_y(cells[["X", "Y"]][::3], 2, time=2003)
    return f"{_units(timed(gp.sample_y, cells[['X', 'Y']], 200, time=2003)[1])} U"


def streamed() -> str:
    """10,000 × 10,000 cells from 2,000 points, to GeoTIFF."""
    data = load_kaust("G13")
    with tempfile.TemporaryDirectory() as folder:
        GaussianProcess(data.covariance, fixed="all").fit(data.X[:2000], data.y[:2000]).save(
            os.path.join(folder, "m")
        )
        seconds, peak = run("predict m -q --grid 10000x10000 -o map.tif", folder)
    return f"{seconds:.0f} s, {peak:.2f} GB"


def _holds_total(kind: str, seed: int) -> bool:
    """150 sites of 900 cells, with a covariate that varies within the zone. ν is given."""
    random = np.random.default_rng(seed)
    cells = (np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30
    X = np.vstack([cells, random.random((150, 2))])
    depth = np.sin(9 * X[:, 0]) + X[:, 1]
    eta = 0.5 + 0.8 * depth + hmle.simulate(X, Matern(0.5, 0.08, 1.5), seed)
    noisy = eta + np.sqrt(0.2) * random.standard_normal(len(X))
    options, y, means = {
        "Gaussian": ({}, noisy, eta),
        "log-normal": ({"transform": "log"}, np.exp(noisy), np.exp(eta + 0.1)),
        "Poisson": ({"likelihood": "poisson"}, random.poisson(np.exp(eta)), np.exp(eta)),
    }[kind]
    gp = GaussianProcess(fixed={"nu": 1.5}, **options).fit(X[900:], y[900:], covariates=depth[900:])
    total = gp.predict_total(cells, covariates=depth[:900]).iloc[0]
    return bool(total.lower < means[:900].sum() < total.upper)


def coverage(surveys: int = 200) -> str:
    """How often the 95% interval of a total holds the truth."""
    kinds = ("Gaussian", "log-normal", "Poisson")
    rows = [
        (kind, f"{np.mean(on_two_cores(partial(_holds_total, kind), range(surveys))):.1%}") for kind in kinds
    ]
    return markdown_table(("values", "covered"), rows)


if __name__ == "__main__":
    run_parts(small, large, stations, polygons, draws, streamed, coverage)
