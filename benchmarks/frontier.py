"""Whole fits beside GPBoost at several settings: the time, and how far each ends below the exact maximum.

python -m benchmarks.frontier [PICTURE]
"""

import sys
from typing import Any

import numpy as np

import hmle
from benchmarks.common import load_kaust, markdown_table, unit_time
from benchmarks.measure import isolated, timed

FIELDS = {"G13": "noisy", "G5": "smooth"}
# The neighbours, and the options of the fit.
SETTINGS: dict[str, tuple[int, dict[str, Any]]] = {
    "default": (20, {}),
    "Fisher scoring": (20, {"optimizer_cov": "fisher_scoring"}),
    "10 neighbours, loose": (10, {"delta_rel_conv": 1e-3}),
}
_FLOOR = 1e-3  # of the picture: a smaller shortfall is lost in the likelihood's own error

Result = tuple[float, hmle.Matern, np.ndarray, float]  # seconds, estimate, test means, their seconds


def _ours(name: str) -> Result:
    data, gp = load_kaust(name), hmle.GaussianProcess(trend="zero")
    gp.fit(data.X[:4000], data.y[:4000]).predict(data.X_test[:9], True)  # loads compiled code
    seconds = timed(gp.fit, data.X, data.y)[1]
    (mean, _), predicting = timed(gp.predict, data.X_test, True)
    return seconds, gp.covariance_, mean, predicting


def _gpboost(name: str, neighbours: int, options: dict[str, Any]) -> Result:
    """With ν held at its true value. GPBoost misreads arrays that are not contiguous."""
    import gpboost

    X, y, X_test = map(np.ascontiguousarray, load_kaust(name)[:3])

    def fit() -> gpboost.GPModel:
        model = gpboost.GPModel(
            gp_coords=X,
            cov_function="matern",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            num_neighbors=neighbours,
        )
        return model.fit(y, params=options)

    model, seconds = timed(fit)
    nugget, variance, length = np.ravel(model.get_cov_pars())[:3]
    found, predicting = timed(model.predict, gp_coords_pred=X_test, predict_var=True)
    return seconds, hmle.Matern.from_sklearn(variance, length, 1.5, nugget=nugget), found["mu"], predicting


def _compare(name: str) -> list[tuple[Any, ...]]:
    """The maximum is taken to be the highest exact likelihood of any estimate."""
    data, found = load_kaust(name), []
    jobs = {"hmle": (_ours, name)} | {
        f"GPBoost, {key}": (_gpboost, name, *one) for key, one in SETTINGS.items()
    }
    for method, job in jobs.items():
        (seconds, cov, mean, predicting), _, peak = isolated(*job)
        value = hmle.log_likelihood(data.X, data.y, cov)
        found.append((method, seconds, value, predicting, peak, hmle.metrics.rmse(data.y_test, mean)))
    top = max(row[2] for row in found)
    return [(FIELDS[name], method, seconds, top - value, *rest) for method, seconds, value, *rest in found]


def _draw(rows: list[tuple[Any, ...]], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, len(FIELDS), figsize=(9, 3.6), sharey=True, layout="constrained")
    for axes, label in zip(panels, FIELDS.values(), strict=True):
        for _, method, seconds, shortfall, *_ in (row for row in rows if row[0] == label):
            axes.loglog(seconds, max(shortfall, _FLOOR), "s" if method == "hmle" else "o", label=method)
        axes.set(title=f"The {label} field", xlabel="seconds for the fit", xlim=(3, 300))
    panels[0].set_ylabel("log-likelihood below the maximum")
    panels[0].legend(loc="lower right", fontsize="small")
    figure.savefig(path, dpi=110)


def main() -> None:
    rows = [row for name in FIELDS for row in _compare(name)]
    header = "field", "method", "fit, s", "below the maximum", "predictions, s", "peak GB", "test RMSE"
    print(markdown_table(header, ([*row[:2], *(f"{figure:.4g}" for figure in row[2:])] for row in rows)))
    print(f"\nU = {unit_time():.2f} s")
    if sys.argv[1:]:
        _draw(rows, sys.argv[1])


if __name__ == "__main__":
    main()
