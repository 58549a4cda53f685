"""The search for a model, on every public survey that has held-out rows. It sees only their places.

python -m benchmarks.selection [small] [large] [canopy] [satellite] [gaps]
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

import hmle
from benchmarks.common import data_dir, markdown_table, run_parts
from benchmarks.measure import timed, warm_up
from hmle.process import posterior_of
from hmle.selection.folds import matched_folds
from hmle.selection.scores import gain_error, held_out_scores
from hmle.selection.search import describe

_LEVELS = (np.arange(20) + 0.5) / 20
_PIXEL = 0.009274  # degrees, of the satellite image
_BLURS = (1, 2, 4, 8, 16)  # pixels
_HEADER = (
    "data",
    "chosen",
    "CRPS: default",
    "chosen",
    "ratio",
    "RMSE: default",
    "chosen",
    "time over the default's",
)


class Survey(NamedTuple):
    name: str
    value: str
    coordinates: str
    covariates: Sequence[str] = ()
    time: str = ""
    metric: str = "euclidean"

    def inputs(self, table: pd.DataFrame) -> dict[str, Any]:
        return {
            "X": table[self.coordinates.split()].to_numpy(),
            "covariates": table[list(self.covariates)] if self.covariates else None,
            "time": table[self.time] if self.time else None,
        }


SMALL = (
    Survey("jura", "Cd", "Xloc Yloc"),
    Survey("sic2004", "dayx", "x y"),
    Survey("sic2004", "joker", "x y"),
    Survey("walker", "V", "x y"),
    Survey("narain", "precip", "longitude latitude", ["elevation"], metric="sphere"),
)
LARGE = (
    Survey("usprecip", "raw", "lon lat", metric="sphere"),
    Survey("ozone2", "ozone", "lon lat", time="day", metric="sphere"),
    Survey("jason3", "windspeed", "lon lat", time="time", metric="sphere"),
    Survey("argo2016", "temp100", "lon lat", metric="sphere"),
)


def _scores(gp: hmle.GaussianProcess, inputs: dict[str, Any], y: np.ndarray) -> tuple[float, float]:
    errors = y[:, None] - gp.predict_quantiles(q=_LEVELS, include_noise=True, **inputs)
    rmse = np.sqrt(np.mean((gp.predict(include_noise=True, **inputs) - y) ** 2))
    return 2 * np.mean(errors * (_LEVELS - (errors < 0))), rmse


def _compare(survey: Survey, train: pd.DataFrame, test: pd.DataFrame) -> tuple[Any, ...]:
    inputs, new, y = survey.inputs(train), survey.inputs(test), train[survey.value]
    plain, unit = timed(hmle.GaussianProcess(metric=survey.metric).fit, y=y, **inputs)
    choice, seconds = timed(hmle.select_model, y=y, targets=new["X"], metric=survey.metric, **inputs)
    print(choice.table_.to_string(), flush=True)
    crps, rmse = np.transpose(
        [_scores(gp, new, test[survey.value].to_numpy()) for gp in (plain, choice.best_)]
    )
    numbers = (f"{number:.4g}" for number in (*crps, crps[1] / crps[0], *rmse))
    row = f"{survey.name}, {survey.value}", describe(choice.options_), *numbers, f"{seconds / unit:.0f}"
    print(row, flush=True)
    return row


def _table(surveys: Sequence[Survey]) -> str:
    warm_up()
    rows = []
    for survey in surveys:
        table = pd.read_csv(data_dir() / "real" / f"{survey.name}.csv").dropna(subset=survey.value)
        rows.append(_compare(survey, table[table.test == 0], table[table.test == 1]))
    return markdown_table(_HEADER, rows)


def small() -> str:
    return _table(SMALL)


def large() -> str:
    return _table(LARGE)


def canopy() -> str:
    """On 3,000 of the held-out rows."""
    table, survey = pd.read_csv(data_dir() / "real" / "bcef.csv"), Survey("bcef", "FCH", "x y", ["PTC"])
    test = table[table.holdout == 1].sample(3000, random_state=0)
    return markdown_table(_HEADER, [_compare(survey, table[table.holdout == 0], test)])


def _image() -> list[pd.DataFrame]:
    return [pd.read_csv(data_dir() / "heaton" / f"satellite_{part}.csv") for part in ("train", "test")]


def satellite() -> str:
    return markdown_table(_HEADER, [_compare(Survey("satellite", "temp", "lon lat"), *_image())])


def _cloud(X: np.ndarray, new: np.ndarray, blur: int) -> list[np.ndarray]:
    """The share of missing pixels around the seen ones, and around the new ones."""
    seen, hidden = (np.rint((sites - X.min(axis=0)) / _PIXEL).astype(int) for sites in (X, new))
    missing = np.ones(np.vstack([seen, hidden]).max(axis=0) + 1)
    missing[tuple(seen.T)] = 0
    share = gaussian_filter(missing, blur)
    return [share[tuple(pixels.T)] for pixels in (seen, hidden)]


def gaps() -> str:
    """The image's chosen model with a covariate made from its gaps, by the search's folds and by the test."""
    train, test = _image()
    X, new = (table[["lon", "lat"]].to_numpy() for table in (train, test))
    chosen = hmle.GaussianProcess(trend="linear", anisotropic=True, n_structures=3).fit(X, train.temp)
    folds = matched_folds(X, new)[0]
    rows, scores = [], []
    for blur in (None, *_BLURS):
        at_seen, at_new = (None, None) if blur is None else _cloud(X, new, blur)
        gp = hmle.GaussianProcess(chosen.covariance_, fixed="all", trend="linear")
        posterior = posterior_of(gp.fit(X, train.temp, covariates=at_seen))
        scores.append(held_out_scores(posterior, posterior.problem.sample, folds))
        doubt = gain_error(scores[-1], scores[0], folds)
        tested = _scores(gp, {"X": new, "covariates": at_new}, test.temp.to_numpy())
        numbers = (f"{number:.3f}" for number in (scores[-1].crps, doubt, *tested))
        rows.append((blur or "none", f"{gp.bic_:.0f}", *numbers))
    header = "blur, pixels", "BIC", "CRPS on the folds", "error of its change", "test CRPS", "test RMSE"
    return markdown_table(header, rows)


if __name__ == "__main__":
    run_parts(small, large, canopy, satellite, gaps)
