"""Averaging over the parameters: its accuracy, its intervals and its cost.

python -m benchmarks.bayes [exact] [coverage] [speed]
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import hmle
from benchmarks.common import data_dir, markdown_table, run_parts
from benchmarks.measure import field, on_two_cores, timed, warm_up
from hmle import GaussianProcess, Matern
from tests import posterior_grid as grid


def _trial_sites(X: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).uniform(X.min(axis=0), X.max(axis=0), (100, 2))


def _gaussian_survey(name: str, X: np.ndarray, y: np.ndarray) -> tuple[Any, ...]:
    extent, spread, new = np.linalg.norm(np.ptp(X, axis=0)), y.var(), _trial_sites(X)
    grids = {
        "practical_range": grid.midpoints(extent / 50, 2000 * extent, 48),
        "nu": grid.midpoints(0.05, 20, 24),
        "variance": grid.midpoints(spread / 100, 500 * spread, 44),
        "nugget": grid.midpoints(spread / 1e7, 3 * spread, 110),
    }
    exact = grid.gaussian_posterior(X, y, new, grid.documented_priors(X, y), grids)
    gp = GaussianProcess(method="bayes").fit(X, y)
    stds = [gp.predict(new, True, include_noise=noise)[1] for noise in (False, True)]
    return _row(name, gp, exact, gp.predict(new), np.array(stds) / exact.std)


def _count_survey() -> tuple[Any, ...]:
    table = pd.read_csv(data_dir() / "real" / "rongelap.csv")
    X, y, seconds = table[["x", "y"]].to_numpy(), table["count"].to_numpy(), table.seconds.to_numpy()
    priors = {
        "practical_range": stats.lognorm(1, scale=500),
        "variance": stats.expon(),
        "nugget": stats.expon(0, 0.1),
    }
    grids = {
        "practical_range": grid.midpoints(100, 6000, 14),
        "nu": np.array([0.5]),
        "variance": grid.midpoints(0.1, 2.5, 14),
        "nugget": grid.midpoints(3e-4, 0.25, 20),
    }
    exact = grid.poisson_posterior(X, y, seconds, new := _trial_sites(X), priors, grids)
    gp = GaussianProcess(method="bayes", likelihood="poisson", fixed={"nu": 0.5}, priors=priors)
    mean, std = gp.fit(X, y, exposure=seconds).predict_latent(new, True)
    return _row("Rongelap's counts", gp, exact, mean, std / exact.std[0])


def _row(
    name: str, gp: GaussianProcess, exact: grid.Exact, mean: np.ndarray, ratios: np.ndarray
) -> tuple[Any, ...]:
    shift = np.abs((mean - exact.mean) / exact.std[0]).max()
    errors = f"{grid.parameter_error(gp, exact):.2f}", f"{shift:.2f}", f"{np.abs(ratios - 1).max():.1%}"
    return name, len(gp.y_train_), *errors


def exact() -> str:
    """The worst errors against a grid: of the parameters' medians and limits, and at 100 new sites."""
    elevation, meuse, parana = (
        pd.read_csv(data_dir() / name)
        for name in ("small/elevation.csv", "real/meuse.csv", "real/parana.csv")
    )
    rows = [
        _gaussian_survey(name, table.iloc[:, :2].to_numpy(float), values.to_numpy(float))
        for name, table, values in (
            ("elevations", elevation, elevation.iloc[:, 2]),
            ("log zinc by the Meuse", meuse, np.log(meuse.zinc)),
            ("rain in Paraná", parana, parana.rain),
        )
    ]
    header = "survey", "sites", "parameters, in std", "means, in std", "standard deviations"
    return markdown_table(header, [*rows, _count_survey()])


def _one_field(job: tuple[int, int]) -> list[list[float]]:
    n, random = job[0], np.random.default_rng(job)
    nu, reach, share = np.exp(random.uniform(np.log([0.3, 0.05, 0.002]), np.log([4, 1.5, 1])))
    cov = Matern(1, reach / Matern(nu=nu).practical_range, nu, share)
    X = random.random((n + 100, 2))
    y, found = hmle.simulate(X, cov, random), []
    for method in ("ml", "bayes"):
        gp = GaussianProcess(method=method).fit(X[:n], y[:n])
        low, high = gp.predict_quantiles(X[n:], [0.025, 0.975], include_noise=True).T
        score = -gp.predict_log_density(X[n:], y[n:]).mean()
        found.append(
            [
                np.mean((low < y[n:]) & (y[n:] < high)),
                score,
                np.log(high - low).mean(),
                "Warning: " in gp.summary(),
            ]
        )
    return found


def coverage(fields: int = 300) -> str:
    """ν from 0.3 to 4, ranges from 0.05 to 1.5 of the side, and nuggets from 0.2% to all of the variance."""
    rows = []
    for n in (20, 50, 200):
        plain, bayes = np.mean(on_two_cores(_one_field, [(n, seed) for seed in range(fields)]), axis=0)
        wider = np.expm1(bayes[2] - plain[2])
        rows.append(
            (
                n,
                f"{plain[0]:.1%} / {bayes[0]:.1%}",
                f"{plain[1]:.3f} / {bayes[1]:.3f}",
                f"{wider:.0%}",
                f"{bayes[3]:.1%}",
            )
        )
        print(rows[-1], flush=True)
    return markdown_table(("sites", "95% intervals cover", "log score", "wider by", "warned"), rows)


def speed() -> str:
    """Seconds for the ordinary method and then for this one. A map has 500 × 500 cells with their errors."""
    warm_up()
    cells, rows = np.indices((500, 500)).reshape(2, -1).T / 500, []
    GaussianProcess(method="bayes").fit(*field("G13", 200)).predict(cells, True)
    for model, n in ((model, n) for n in (200, 2000, 90_000) for model in ("G13", "G5")):
        (X, y), fits, maps = field(model, n), [], []
        for method in ("ml", "bayes"):
            gp = GaussianProcess(method=method)
            fits.append(np.median([timed(gp.fit, X, y)[1] for _ in range(5 if n == 200 else 1)]))
            maps.append(timed(gp.predict, cells, True)[1])
        rows.append((model, f"{n:,}", *(f"{a:.2f} / {b:.2f} = {b / a:.1f} times" for a, b in (fits, maps))))
        print(rows[-1], *gp.to_dict()["warnings"], gp.to_dict()["notes"][0], flush=True)
    return markdown_table(("field", "sites", "fit", "map"), rows)


if __name__ == "__main__":
    run_parts(exact, coverage, speed)
