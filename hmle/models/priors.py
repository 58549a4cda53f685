"""The user's priors: which are valid, and which parameter each is for."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hmle.errors import InputError
from hmle.geometry.rotation import ANGLES
from hmle.models.parameters import Parameters


class Chosen(NamedTuple):
    """The prior of one parameter. That of a length may be for another of its family's `lengths`."""

    key: str
    distribution: Any


def check_priors(priors: Any) -> None:
    """Only SciPy's own distributions can go into a model file."""
    from scipy import stats

    if not isinstance(priors, Mapping):
        raise InputError(f"priors must be a dict such as {{'nu': scipy.stats.lognorm(0.5)}}, not {priors!r}")
    for name, prior in priors.items():
        family = getattr(prior, "dist", None)
        namesake = getattr(stats, str(getattr(family, "name", "")), None)
        if not isinstance(family, stats.rv_continuous) or type(namesake) is not type(family):
            raise InputError(
                f"the prior of {name} must be a continuous distribution of scipy.stats with its arguments, "
                "such as scipy.stats.lognorm(1, scale=500)"
            )
        if np.ndim(prior.support()[0]) or np.isnan(prior.support()).any():
            raise InputError(f"the arguments of the prior of {name} are not valid for {prior.dist.name}")


def prior_from(family: str, args: Sequence[float], keywords: Mapping[str, float]) -> Any:
    """By its name in `scipy.stats`."""
    from scipy import stats

    found = getattr(stats, family, None)
    if not isinstance(found, stats.rv_continuous):
        raise InputError(f"{family} is not a continuous distribution of scipy.stats")
    try:
        return found(*args, **keywords)
    except TypeError:
        needed = ", ".join(filter(None, [found.shapes, "loc", "scale"]))
        raise InputError(f"the arguments of {family} are {needed}") from None


def prior_limits(priors: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """As `bounds`, for those that rule out some positive values."""
    ends = {name: prior.support() for name, prior in priors.items()}
    return {name: (low, high) for name, (low, high) in ends.items() if low > 0 or high < np.inf}


def match_priors(parameters: Parameters, priors: Mapping[str, Any], free: Sequence[str]) -> dict[str, Chosen]:
    """For those of the free names that have one. The most specific key holds."""
    found: dict[str, Chosen] = {}
    for key in sorted(priors, key=lambda key: len(str(key))):
        own = {}
        for name in free:
            slot = parameters.slots[name]
            kinds = parameters.families[slot.suffix].lengths if slot.declared.unit == "length" else [slot.key]
            for kind in (kind for kind in kinds if key in slot._replace(key=kind).forms):
                own[name] = Chosen(kind, priors[key])
        if not own:
            raise InputError(
                f"{key!r} can have no prior, as it is not estimated; those that are: {', '.join(free)}"
            )
        for name in own:
            _check_alone(parameters, name)
        found |= own
    return found


def _check_alone(parameters: Parameters, name: str) -> None:
    declared, key, _, suffix = parameters.slots[name]
    if name not in parameters.holdable:
        raise InputError(
            f"{name} can have no prior of its own, as its matrix must stay positive semi-definite"
        )
    if (declared.unit == "length" or key in ANGLES) and parameters.turns_freely(suffix, ANGLES):
        raise InputError(
            f"{name} can have no prior of its own while the axes are free to turn; give them bounds"
        )
