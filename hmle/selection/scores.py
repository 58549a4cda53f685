"""How well a fitted model predicts the rows of some folds."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmle.front.training import subsample_rows
from hmle.inference.observations import Sample
from hmle.kriging.held_out import without
from hmle.kriging.posterior import Posterior, Query
from hmle.kriging.self_checks import as_new_values, cavities
from hmle.selection.folds import Folds

_DRAWS = 200  # of each value, with η spread evenly
_SCORES = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)[:, None]


class Scores(NamedTuple):
    """Several variables each count in their own spread."""

    by_row: np.ndarray  # the CRPS, or NaN where the others cannot predict the row
    crps: float
    rmse: float
    coverage: float  # of 95% intervals


def _draws(posterior: Posterior, sample: Sample, folds: Folds) -> np.ndarray:
    """Of the scored values: by draw, row and variable. `sample` has all the rows, which a subsample lacks."""
    data, rows, random = posterior.data, folds.scored, np.random.default_rng(0)
    own = subsample_rows(sample, posterior.problem.options["subsample"])
    if folds.held is None:
        mean, variance = cavities(posterior, folds.clusters if folds.clusters.max() + 1 < len(rows) else None)
        is_known = np.isfinite(mean + variance)
        eta = np.where(is_known, mean + _SCORES * np.sqrt(variance), 0)
        found = np.full((_DRAWS, len(rows), len(data.models)), np.nan)
        found[:, own[data.order], data.variable] = np.where(
            is_known, as_new_values(posterior).draw(random, eta), np.nan
        )
        return found
    times = [] if sample.time is None else [sample.time[rows]]
    points = data.frame.points(np.column_stack([sample.sites[rows], *times]))
    query = Query(points, sample.covariates[rows], None if sample.effort is None else sample.effort[rows])
    prediction = without(posterior, folds.held[own[data.order]]).new_values(query)
    return prediction.draws_at(_SCORES, random).reshape(_DRAWS, len(rows), -1)


def held_out_scores(posterior: Posterior, sample: Sample, folds: Folds) -> Scores:
    """Where a value is censored, so are its draws."""
    table = sample.values.reshape(len(sample.sites), -1)
    values, draws = table[folds.scored], np.sort(_draws(posterior, sample, folds), axis=0)
    if sample.censored is not None:
        sides = sample.censored.reshape(table.shape)[folds.scored]
        draws = np.clip(draws, np.where(sides < 0, values, -np.inf), np.where(sides > 0, values, np.inf))
    spreads = np.nanstd(table, axis=0) if sample.variables else 1.0
    errors, levels = (values - draws) / spreads, ((np.arange(_DRAWS) + 0.5) / _DRAWS)[:, None, None]
    crps = 2 * (errors * (levels - (errors < 0))).mean(axis=0)
    low, high = np.quantile(errors, [0.025, 0.975], axis=0, method="hazen")
    is_known = ~np.isnan(crps)
    weights = (folds.weights[:, None] * is_known)[is_known]
    mean, square, coverage = (
        float(one[is_known] @ weights / weights.sum())
        for one in (crps, errors.mean(axis=0) ** 2, (low <= 0) & (high >= 0))
    )
    return Scores(np.nansum(crps, axis=1) / is_known.sum(axis=1), mean, square**0.5, coverage)


def gain_error(first: Scores, second: Scores, folds: Folds) -> float:
    """The standard error of the difference of two mean scores. The rows of a cluster count as one."""
    differences = np.nan_to_num(first.by_row - second.by_row)
    parts = folds.weights * (differences - folds.weights @ differences)
    return float(np.linalg.norm(np.bincount(folds.clusters[folds.scored], parts)))
