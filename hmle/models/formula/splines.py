"""Cubic splines whose penalty, the integral of the squared second derivative, is the prior of their heights.

See Wood (2017), sections 5.3 and 5.8.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline


class Spline(NamedTuple):
    """Columns with independent coefficients of one variance. Over the fit's data, each has a mean of 0."""

    knots: np.ndarray
    heights: np.ndarray  # of each column at the knots
    period: float | None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Beyond its knots, one that is not cyclic goes on straight."""
        curves = _through(self.knots, self.heights, self.period)
        if self.period:
            return curves(x)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        return curves(inside) + (x - inside)[:, None] * curves(inside, 1)


def _through(knots: np.ndarray, heights: np.ndarray, period: float | None) -> CubicSpline:
    if period is None:
        return CubicSpline(knots, heights, bc_type="natural")
    return CubicSpline(
        np.append(knots, knots[0] + period), np.vstack([heights, heights[:1]]), bc_type="periodic"
    )


def learn_spline(x: np.ndarray, count: int, period: float | None) -> Spline:
    """With at most so many knots.

    Its mean variance over x is 1, and it leaves a straight line to the trend.
    """
    if period:
        knots = period * np.arange(count) / count
    else:
        distinct = np.unique(x)
        knots = np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))
    # With the heights that the penalty leaves free held at 0, it is positive definite in the others.
    free = np.eye(len(knots))[:, 1:] if period else np.eye(len(knots))[:, 1:-1]
    root = linalg.cholesky(_penalty(_through(knots, free, period)))
    spline = Spline(knots, free @ linalg.inv(root), period)
    line = [np.ones(len(x))] if period else [np.ones(len(x)), x - x.mean()]
    line_at_knots = np.column_stack([np.ones(len(knots)), knots - x.mean()])[:, : len(line)]
    along = np.linalg.lstsq(np.column_stack(line), spline(x))[0]
    spline = spline._replace(heights=spline.heights - line_at_knots @ along)
    return spline._replace(heights=spline.heights / np.sqrt(np.square(spline(x)).sum(axis=1).mean()))


def _penalty(curves: CubicSpline) -> np.ndarray:
    """A second derivative is straight between knots, so Simpson's rule is exact for a product of two."""
    ends, widths = curves.x, np.diff(curves.x)
    places = np.concatenate([ends[:-1], ends[:-1] + widths / 2, ends[1:]])
    bends = curves(places, 2)
    return bends.T * np.concatenate([widths, 4 * widths, widths]) / 6 @ bends
