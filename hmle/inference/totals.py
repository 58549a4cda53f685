"""Whether a fit, with each value left out, predicts the data's total and their share of zeros."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmle.geometry.groups import compact_groups
from hmle.inference.check import Checked
from hmle.inference.latent import bound_models
from hmle.inference.observations import Observations
from hmle.models.observation import ObservationModel
from hmle.models.observation.quadrature import in_parts
from hmle.models.transforms import Transform
from hmle.solvers.dense import DenseSolver

_GROUP = 600  # values that are predicted from each other; far ones would add little
_MOST_GROUPS = 8  # which tell a total to a few per cent
_GROSS, _NOTABLE = 2.0, 1.2  # ratios of totals
_GROSS_SHARE = 0.1  # a difference in the share of zeros
_DEVIATIONS = float(ndtri(0.9995))  # by which that share may be off by chance


class LeftOut(NamedTuple):
    """η at some observations, each without its own value."""

    rows: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def mismatches(data: Observations, checked: Checked) -> list[tuple[list[str], list[str]]]:
    """The warnings and the notes for each variable.

    Plain Gaussian errors sum to about 0 whatever the data.
    """
    candidate = checked.candidate
    if data.is_gaussian and candidate.transform is None:
        return [([], []) for _ in data.models]
    left_out, found = _left_out(data, checked), []
    for model, own in zip(bound_models(data, candidate), data.members, strict=True):
        is_own = np.isin(left_out.rows, own)
        some = LeftOut(*(column[is_own] for column in left_out))
        transform = candidate.transform if model.has_noise else None
        chosen = model[np.searchsorted(own, some.rows)]
        warnings, notes = _about_total(_total_ratio(data, chosen, transform, some))
        found.append((warnings + _zeros(data, chosen, transform, some), notes))
    return found


def _about_total(ratio: float) -> tuple[list[str], list[str]]:
    size = f"{ratio:.3g} times" if np.isfinite(ratio) else "no finite multiple of"
    finding = f"Each predicted from the others, the values add up to {size} their true total."
    if not 1 / _GROSS < ratio < _GROSS:
        cause = "So the model does not suit the largest values, and its means and totals cannot be trusted"
        return [f"{finding} {cause}; its medians may be sound."], []
    if not 1 / _NOTABLE < ratio < _NOTABLE:
        return [], [f"{finding} Means and totals away from the data may be off by that much or more."]
    return [], []


def _left_out(data: Observations, checked: Checked) -> LeftOut:
    groups = compact_groups(data.even_points, _GROUP)
    places = np.unique(np.linspace(0, len(groups) - 1, _MOST_GROUPS).astype(int))
    parts = [_within(data, checked, np.sort(groups[k])) for k in places]
    return LeftOut(*map(np.concatenate, zip(*parts, strict=True)))


def _within(data: Observations, checked: Checked, rows: np.ndarray) -> LeftOut:
    """The trend is as all the data have it, with its uncertainty."""
    candidate, solved = checked.candidate, checked.solved
    values, noise = working_values(data, checked)
    diagonal = (noise + candidate.nugget + solved.jitter)[rows]
    factor = DenseSolver(data.points[rows]).factorize(
        candidate.cov, noise=diagonal, marks=candidate.marks[rows]
    )
    basis, precisions = data.whole_basis[rows], factor.inverse_diagonal()
    errors = factor.solve(np.column_stack([values[rows] - basis @ solved.coef, basis])) / precisions[:, None]
    unmatched = errors[:, 1:]
    by_trend = ((unmatched @ solved.coef_covariance) * unmatched).sum(axis=1)
    return LeftOut(rows, values[rows] - errors[:, 0], np.maximum(1 / precisions - noise[rows], 0) + by_trend)


def working_values(data: Observations, checked: Checked) -> tuple[np.ndarray, np.ndarray]:
    """With their noise."""
    candidate, solved = checked.candidate, checked.solved
    if solved.working_values is None or solved.working_noise is None:
        return data.gaussian(candidate.transform)[0], candidate.dispersion
    return solved.working_values, solved.working_noise


def _total_ratio(
    data: Observations, model: ObservationModel, transform: Transform | None, at: LeftOut
) -> float:
    """Predicted over true; 1 unless the values are amounts. A limit may stand for any value beyond it."""
    values, sides = data.values[at.rows], data.censored[at.rows]
    if not values[sides >= 0].any() or values.min() < 0 or (model.has_noise and transform is None):
        return 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        if transform is None:
            predicted = model.moments(at.mean, at.variance)[0].sum()
        else:
            predicted = transform.moments(at.mean, at.variance + model.noise)[0].sum()
        most = np.inf if (sides > 0).any() else values.sum()
        return float(predicted / np.clip(predicted, values[sides >= 0].sum(), most))


def _zeros(
    data: Observations, model: ObservationModel, transform: Transform | None, at: LeftOut
) -> list[str]:
    values, sides = data.values[at.rows], data.censored[at.rows]
    stops_at_zero = transform is None and (sides < 0).any()
    if (
        not len(values)
        or values.min() < 0
        or values[sides < 0].any()
        or not (model.has_zeros or stops_at_zero)
    ):
        return []
    chances = in_parts(type(model).predictive_cdf, model, np.zeros(len(values)), at.mean, at.variance)
    predicted, found = chances.mean(), np.mean(values == 0)
    by_chance = _DEVIATIONS * np.sqrt(chances @ (1 - chances)) / len(values)
    if abs(predicted - found) < max(_GROSS_SHARE, by_chance):
        return []
    return [
        f"Each predicted from the others, {predicted:.0%} of the values should be 0, but {found:.0%} are. So "
        "the model does not suit the zeros, and its probabilities of them cannot be trusted."
    ]
