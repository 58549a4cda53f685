"""Default priors. Their scales come from the data's extent and spread, so units do not matter.

Those of ranges and variances shrink towards a long range and a small variance (Fuglstad, Simpson, Lindgren
and Rue, 2019).
"""

import math
from typing import Any

import numpy as np
from scipy import stats

from hmle.inference.chart import Chart
from hmle.models.priors import Chosen

_TAIL = -math.log(0.05)  # each scale below is passed with this chance
_SHORTEST = 0.05  # of the extent, or half the spacing of an even survey if that is less
_LARGEST = 5.0  # standard deviations of the data, which lack what varies over longer distances
STRETCH = 0.5  # the scale of the log of a ratio of axes; one of 10 or more has a chance of 6%
_LIMITS_APART = 6  # standard deviations, between the limits of a shape
_SCALE_FREE = 1e12  # limits that are this many times apart say nothing of a scale
_SHARE = 2.0  # a domain that ends here or before is that of a share or a power
_WIDTH = 1.5  # of the log of a transform's scale


class _Stretched:
    """Of a ratio whose log is the length of a vector, with a density that falls exponentially from 0."""

    @staticmethod
    def logpdf(ratio: np.ndarray) -> np.ndarray:
        return stats.gamma.logpdf(-np.log(ratio), 2, scale=STRETCH) - np.log(ratio)


def default_prior(chart: Chart, name: str) -> Chosen:
    declared, key, axis, _ = chart.parameters.slots[name]
    data = chart.model.data
    if declared.unit == "length":
        d = min(data.frame.d, 2) if data.frame.metric == "sphere" else data.frame.d
        return Chosen("practical_range", _range(chart.span(axis), len(data.gaps), d))
    if declared.unit == "time":
        return Chosen(key, _range(data.duration, len(data.time_steps) + 1, 1))
    if declared.unit == "variance":
        return Chosen(key, _variance(chart, name))
    return Chosen(key, _Stretched if key == "ratio" else _shape(chart, name))


def _range(extent: float, places: int, d: int) -> Any:
    shortest = extent * min(_SHORTEST, places ** (-1 / d) / 2)
    return stats.invweibull(d / 2, scale=shortest * _TAIL ** (2 / d))


def _variance(chart: Chart, name: str) -> Any:
    """Its root is exponential. The chart has a matrix as variances and slopes, in each variable's spread."""
    data, parameters = chart.model.data, chart.parameters
    if parameters.declared(name).domain[0] < 0:
        return stats.t(3)
    spread = chart.measure(name)[1] * (data.rough_spread**2 if chart.profiled else 1)
    if name not in parameters.holdable:
        spread = 1.0
    elif not any(model.has_noise for model in data.models):  # behind a link, η has no unit
        spread = chart.model.scales.get(name, 1.0)
    return stats.weibull_min(0.5, scale=spread * (_LARGEST / _TAIL) ** 2)


def _shape(chart: Chart, name: str) -> Any:
    declared, (low, high) = chart.parameters.declared(name), chart.limits[name]
    if declared.link == "angle" or declared.unit == "level" or declared.domain[1] <= _SHARE:
        return stats.uniform(low, high - low)
    if declared.unit == "width":
        return stats.lognorm(_WIDTH, scale=chart.measure(name)[1])
    if declared.link != "log":
        return stats.norm(declared.default, min(np.ptp(declared.limits) / _LIMITS_APART, 1) / 2)
    apart = declared.limits[1] / declared.limits[0]
    if apart > _SCALE_FREE:
        return stats.loguniform(low, high)
    return stats.lognorm(math.log(apart) / _LIMITS_APART, scale=declared.default)
