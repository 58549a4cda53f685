"""Totals of the values over groups of cells."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from hmle.covariance.points import Points
from hmle.kriging.mixture import mixed_spreads
from hmle.kriging.posterior import Posterior
from hmle.kriging.sums import Sums

_SCORES = np.linspace(-5, 5, 101)  # normal ones, at which the quantiles of a mixture's members are found


class Plots(NamedTuple):
    """Cells, each with its area and the number of the total that it belongs to."""

    points: np.ndarray
    covariates: np.ndarray
    areas: np.ndarray
    groups: np.ndarray  # every number from 0 to the last occurs


def totals(posterior: Posterior, plots: Plots, level: float) -> np.ndarray:
    """A row for each group and variable: the mean, the standard deviation and the interval's ends."""
    levels = np.array([1 - level, 1 + level]) / 2
    if len(posterior.members) == 1:
        return _totals(posterior.members[0], plots, levels)
    parts = np.array([_totals(member, plots, ndtr(_SCORES)) for member in posterior.members])
    mean, std = mixed_spreads(posterior.weights, parts[..., :2].swapaxes(1, 2))
    ends = [_pooled(own, posterior.weights, levels) for own in parts[..., 2:].swapaxes(0, 1)]
    return np.column_stack([mean, std, ends])


def _pooled(quantiles: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Those of a mixture, from each member's at the `_SCORES`."""
    values = np.unique(quantiles)
    below = weights @ ndtr([np.interp(values, own, _SCORES) for own in quantiles])
    return np.interp(ndtri(levels), ndtri(below), values)


def _totals(posterior: Posterior, plots: Plots, levels: np.ndarray) -> np.ndarray:
    order = np.argsort(plots.groups, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(plots.groups)))
    points = Points(plots.points[order], plots.points[:, :0], starts, plots.areas[order])
    layout = posterior.lay_out(points, plots.covariates[order])
    if posterior.responses.is_linear:
        mean, variance = posterior.kriging.predict(layout.targets)
        ends = mean + np.outer(ndtri(levels), np.sqrt(variance))
    else:
        mean, variance, *ends = Sums(posterior.kriging, layout, posterior.responses.expected).summary(levels)
        p = len(posterior.data.models)
        areas = np.repeat(np.bincount(plots.groups, plots.areas), p)
        posterior.responses.check_means(mean / np.maximum(areas, 1e-300), np.arange(len(mean)) % p)
    return np.column_stack([mean, np.sqrt(variance), *ends])
