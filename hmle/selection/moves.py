"""The changes that are worth trying on the best model so far, as its values and its diagnostics suggest."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hmle.inference.advice import advised_options
from hmle.inference.far_field import CONSEQUENCE
from hmle.inference.leaps import MOST_POINTS
from hmle.inference.observations import Sample
from hmle.inference.report import Report
from hmle.inference.scout import LARGE
from hmle.selection.folds import MOST_IN_TURN

Options = dict[str, Any]

_SKEWED = 0.5  # a skewness that 200 normal values seldom pass
_SOME_ZEROS = 0.02
_LARGEST_COUNT = 30  # as a median; larger whole numbers are more likely rounded amounts
_FEWEST_FOR_SHAPES = 60  # rows, below which anisotropy or a second structure is never told from chance
_FEWEST_FOR_THREE = 5000
_SUBSAMPLES = (10_000, 2500)  # both too many for the slow search of other peaks
# The time of a fit with each option, over that without it, as is typical of surveys.
_COSTS: dict[str, dict[Any, float]] = {
    "likelihood": {
        "student_t": 4.0,
        "tweedie": 6.0,
        "negative_binomial": 4.0,
        "gamma": 3.0,
        "beta": 3.0,
        "poisson": 3.0,
        "binomial": 3.0,
    },
    "transform": {"tukey": 2.0},
    "anisotropic": {True: 1.5},
    "n_structures": {2: 2.5, 3: 4.5},
    "varying": {"variance": 2.5, ("variance", "nugget"): 3.0},
}
# Small fits seek other peaks.
_SMALL_COSTS: dict[str, dict[Any, float]] = _COSTS | {
    "anisotropic": {True: 5.0},
    "n_structures": {2: 11.0, 3: 30.0},
}
_MIXED_SCALES = 0.45  # a lower ν is mostly one structure standing for several


class Leader(NamedTuple):
    """The best model so far."""

    options: Options  # that the search has chosen
    report: Report
    sample: Sample

    def advised(self, option: str) -> list[Any]:
        texts = (*self.report.warnings, *self.report.notes)
        return [own[option] for own in map(advised_options, texts) if option in own]


def first_options(given: Mapping[str, Any], y: Any) -> Options:
    """Plain Gaussian values, unless an effort or presences rule them out."""
    try:
        values = np.asarray(y, float)
    except (TypeError, ValueError):  # the fit says what is wrong
        return {}
    values = values[np.isfinite(values)]
    if given.get("trials") is not None or np.unique(values).tolist() == [0, 1]:
        return {"likelihood": "binomial"}
    if given.get("exposure") is None:
        return {}
    return {"likelihood": "tweedie" if (values % 1).any() else "poisson"}


def relative_cost(options: Options, rows: int) -> float:
    """Of a fit with these options, over the plain one."""
    used = min(options.get("subsample", rows), rows)
    costs = _COSTS if used > MOST_POINTS else _SMALL_COSTS
    return (
        float(np.prod([costs.get(name, {}).get(value, 1.0) for name, value in options.items()])) * used / rows
    )


def _kinds_of_value(leader: Leader) -> Iterator[Options]:
    values, likelihood = leader.sample.values, leader.options.get("likelihood")
    if likelihood == "poisson":
        yield {"likelihood": "negative_binomial"}
    if likelihood:
        return
    known = values[~np.isnan(values)]
    skewness = np.nanmean(((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)) ** 3)
    if known.min() >= 0 and not (known % 1).any() and np.median(known) < _LARGEST_COUNT and not known.all():
        yield {"likelihood": "negative_binomial"}
    elif known.min() >= 0 and np.mean(known == 0) > _SOME_ZEROS:
        yield {"likelihood": "tweedie"}
    elif known.min() > 0 and known.max() < 1:
        yield {"likelihood": "beta"}
    if known.min() > 0 and skewness > _SKEWED:
        yield {"transform": "log"}
    elif abs(skewness) > _SKEWED and known.min() < 0:
        yield {"transform": "tukey"}


def _tails(leader: Leader) -> Iterator[Options]:
    """Behind a transform, Student's t has no mean. So it takes the transform's place."""
    for likelihood in leader.advised("likelihood")[:1]:
        if isinstance(likelihood, str):
            yield {"likelihood": likelihood, "transform": None}


def _scales(leader: Leader) -> Iterator[Options]:
    """Fewer rows lie farther apart, so their fit answers to longer distances."""
    n = len(leader.sample.sites)
    if n > MOST_IN_TURN and any(CONSEQUENCE in note for note in leader.report.notes):
        yield from ({"subsample": count} for count in _SUBSAMPLES if 2 * count < n)


def _linear_trend(leader: Leader) -> Iterator[Options]:
    yield {"trend": "linear"}


def _quadratic_trend(leader: Leader) -> Iterator[Options]:
    if "trend" in leader.options:
        yield {"trend": "quadratic"}


def _anisotropy(leader: Leader) -> Iterator[Options]:
    n, d = leader.sample.sites.shape
    if d > 1 and n >= _FEWEST_FOR_SHAPES:
        yield {"anisotropic": True}


def _two_structures(leader: Leader) -> Iterator[Options]:
    if len(leader.sample.sites) >= _FEWEST_FOR_SHAPES:
        yield {"n_structures": 2}


def _evident_structures(leader: Leader) -> Iterator[Options]:
    if leader.report.estimates.get("nu", 1) < _MIXED_SCALES:
        yield from _two_structures(leader)


def _three_structures(leader: Leader) -> Iterator[Options]:
    if "n_structures" in leader.options and len(leader.sample.sites) >= _FEWEST_FOR_THREE:
        yield {"n_structures": 3}


def _structures_of_many(leader: Leader) -> Iterator[Options]:
    """Many rows fit one structure to the finest detail alone, and it then says little about a gap."""
    if len(leader.sample.sites) > LARGE:
        yield from _two_structures(leader)


def _uneven_errors(leader: Leader) -> Iterator[Options]:
    yield from ({"varying": kinds} for kinds in leader.advised("varying")[:1])


# What changes a map most for its cost comes first.
STAGES: tuple[Callable[[Leader], Iterator[Options]], ...] = (
    _kinds_of_value,
    _scales,
    _linear_trend,
    _evident_structures,
    _anisotropy,
    _structures_of_many,
    _three_structures,
    _uneven_errors,
    _tails,
    _two_structures,
    _quadratic_trend,
    _three_structures,
)
