"""A model's options as JSON values, and back."""

from collections.abc import Mapping
from typing import Any

from hmle.covariance import Coregional, Covariance, Nested, find_family
from hmle.covariance.coregional import term_values
from hmle.models.priors import prior_from


def as_plain(value: Any) -> Any:
    """For `json.dumps`, which asks about whatever it does not know."""
    if isinstance(value, Covariance):
        return {"structures": [term_values(term) | {"family": term.name} for term in value.components]}
    if hasattr(value, "logpdf"):
        return {"distribution": [value.dist.name, value.args, value.kwds]}
    if isinstance(value, slice):
        return {"slice": [value.start, value.stop, value.step]}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset | range):
        return sorted(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not one")


def _restore_term(family: str = "matern", sills: Any = None, nugget: Any = 0.0, **values: Any) -> Covariance:
    if sills is None:
        return find_family(family)(nugget=nugget, **values)
    return Coregional(sills, find_family(family)(**values), nugget)


def restored(value: Any) -> Any:
    """An option as it was before `as_plain`."""
    if isinstance(value, list):
        return tuple(value)
    if not isinstance(value, dict):
        return value
    if "structures" in value:
        parts = tuple(_restore_term(**part) for part in value["structures"])
        return parts[0] if len(parts) == 1 else Nested(parts)
    if "distribution" in value:
        return prior_from(*value["distribution"])
    if "slice" in value:
        return slice(*value["slice"])
    return {key: restored(item) for key, item in value.items()}
