"""Totals of the values over groups of cells."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmle.covariance.points import Points
from hmle.kriging.posterior import Posterior
from hmle.kriging.sums import Sums


class Plots(NamedTuple):
    """Cells, each with its area and the number of the total that it belongs to."""

    points: np.ndarray
    covariates: np.ndarray
    areas: np.ndarray
    groups: np.ndarray  # every number from 0 to the last occurs


def totals(posterior: Posterior, plots: Plots, level: float) -> np.ndarray:
    """Columns for the mean, the standard deviation and the interval's ends; a row for each group and
    variable.
    """
    order = np.argsort(plots.groups, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(plots.groups)))
    points = Points(plots.points[order], plots.points[:, :0], starts, plots.areas[order])
    layout, levels = posterior.lay_out(points, plots.covariates[order]), np.array([1 - level, 1 + level]) / 2
    if posterior.responses.is_linear:
        mean, variance = posterior.kriging.predict(layout.targets)
        ends = mean + np.outer(ndtri(levels), np.sqrt(variance))
    else:
        mean, variance, *ends = Sums(posterior.kriging, layout, posterior.responses.expected).summary(levels)
        p = len(posterior.data.models)
        areas = np.repeat(np.bincount(plots.groups, plots.areas), p)
        posterior.responses.check_means(mean / np.maximum(areas, 1e-300), np.arange(len(mean)) % p)
    return np.column_stack([mean, np.sqrt(variance), *ends])
