"""Refusals of fits that have collapsed onto tied values, where a density has no maximum."""

import numpy as np

from hmle.errors import InputError
from hmle.inference.check import Checked
from hmle.inference.objective import Optimum
from hmle.inference.observations import Observations, naming
from hmle.inference.problem import Problem
from hmle.inference.residuals import Residuals
from hmle.inference.search import has_converged

_FLATTENED = np.log(300)  # a transform's slope at a value, below that at the values beside it
_FEWEST_TIES = 10  # a surface of variance cannot single out fewer
_ATOMS = 2  # tied values to look at: there may be a limit at each end
_COLLAPSED = np.log(10)  # a standard deviation at the ties, below that at other values


def check_collapse(problem: Problem, optimum: Optimum, checked: Checked, residuals: list[Residuals]) -> None:
    """Of a transform with parameters, or of a variance that is free to follow the ties."""
    data = problem.data
    if data.has_unknown_transform:
        _check_transform(data, data.gaussian(checked.candidate.transform)[1], optimum)
    for variable, own in enumerate(residuals):
        if data.models[variable].has_noise and (problem.kinds or not data.models[variable].is_gaussian):
            with naming(data.variables[variable] if data.variables else ""):
                _check_variance(data, variable, own)


def _check_transform(data: Observations, log_slopes: np.ndarray, optimum: Optimum) -> None:
    measured = data.censored == 0
    values, first, counts = np.unique(data.values[measured], return_index=True, return_counts=True)
    slopes = np.pad(log_slopes[measured][first], 1, constant_values=np.inf)
    dips = np.minimum(slopes[:-2], slopes[2:]) - slopes[1:-1]
    if has_converged(optimum):  # a single value can then have a dip by right
        dips[counts == 1] = 0
    at = dips.argmax()
    if dips[at] > _FLATTENED:
        ties = f"{counts[at]:,} of the {data.n:,} values are tied at" if counts[at] > 1 else "one value is"
        raise InputError(
            f"{ties} {values[at]:g}, and the transform's {'floor' if at == 0 else 'flattest part'} ran onto "
            "that value. The likelihood has no maximum there, and predictions would be meaningless. A "
            "transform cannot describe ties, such as dry gauges or a detection limit: mark them with "
            "censored="
        )


def _check_variance(data: Observations, variable: int, residuals: Residuals) -> None:
    own = data.members[variable]
    measured = data.values[own][data.censored[own] == 0]
    values, counts = np.unique(measured, return_counts=True)
    commonest = [k for k in np.argsort(-counts, kind="stable")[:_ATOMS] if counts[k] >= _FEWEST_TIES]
    is_measured = data.censored[residuals.rows] == 0
    sampled, log_stds = data.values[residuals.rows][is_measured], residuals.log_stds[is_measured]
    elsewhere = log_stds[~np.isin(sampled, values[commonest])]
    is_singular = not residuals.rows.size  # the guide could not even be evaluated
    for k in commonest:
        at_ties = log_stds[sampled == values[k]]
        if is_singular or (
            at_ties.size and elsewhere.size and _least(at_ties) < _least(elsewhere) - _COLLAPSED
        ):
            raise InputError(
                f"{counts[k]:,} of the {len(own):,} values are tied at {values[k]:g}, and the variance "
                "collapsed onto them. The likelihood has no maximum there, and intervals would be "
                "meaningless. If they are at a limit, such as dry gauges or non-detects, mark them with "
                "censored="
            )


def _least(log_stds: np.ndarray) -> float:
    """Nearly the least, as a few sites may be certain by lying beside others."""
    return float(np.quantile(log_stds, 0.1))
