"""The effort and the censoring of some rows, in the shape of their values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmle.errors import InputError
from hmle.inference.observations import naming
from hmle.models.observation import MODELS, ObservationModel
from hmle.validation import RowNames, as_finite, as_values


def read_effort(
    given: Mapping[str, Any],
    models: Sequence[type[ObservationModel]],
    variables: Sequence[str],
    measured: np.ndarray,
    rows: RowNames,
) -> np.ndarray | None:
    """Each variable's exposure or trials, whichever its model takes; 1 where a value is not `measured`."""
    given = {keyword: value for keyword, value in given.items() if value is not None}
    if not given:
        return None
    known = measured.reshape(len(measured), len(models))
    effort = np.ones(known.shape)
    for keyword, value in given.items():
        takers = [k for k, model in enumerate(models) if model.effort_keyword == keyword]
        if not takers:
            wanted = " or ".join(repr(one.name) for one in MODELS.values() if one.effort_keyword == keyword)
            own = " and ".join(dict.fromkeys(repr(model.name) for model in models))
            raise InputError(f"{keyword}= needs likelihood={wanted}, but this model's is {own}")
        table = _as_table(value, keyword, len(known), variables)
        for k in takers:
            with naming(variables[k] if variables else ""):
                effort[:, k] = as_finite(np.where(known[:, k], table[:, k], 1.0), keyword)
                models[k].check_effort(effort[:, k], rows)
    return effort.reshape(measured.shape)


def read_censoring(
    given: Any, variables: Sequence[str], measured: np.ndarray, rows: RowNames
) -> np.ndarray | None:
    """None if nothing is censored."""
    if given is None:
        return None
    if np.asarray(given).dtype == bool:
        raise InputError(
            "censored must say which way: -1 where a value is at most y, +1 where it is at least y, else 0"
        )
    if len(variables) > 1 and np.ndim(given) == 1:
        raise InputError(
            f"with {len(variables)} variables, censored must have the shape of y, {measured.shape}"
        )
    table = _as_table(given, "censored", len(measured), variables)
    table = np.where(measured.reshape(table.shape), table, 0.0)
    if (wrong := ~np.isin(table, (-1, 0, 1))).any():
        raise InputError(
            f"censored must be -1 (at most y), 0 or +1 (at least y), but is {table[wrong][0]:g} in "
            f"{rows(wrong.any(axis=1).argmax())}"
        )
    return table.reshape(measured.shape) if table.any() else None


def _as_table(given: Any, name: str, n: int, variables: Sequence[str]) -> np.ndarray:
    """One number or one column stands for all. A frame's columns are found by the variables' names."""
    labels = [str(label) for label in getattr(given, "columns", ())]
    numbers = as_finite(given, name, gaps=bool(variables))
    shape = n, max(len(variables), 1)
    if numbers.ndim == 0:
        return np.broadcast_to(numbers, shape)
    if not variables:
        return as_values(numbers, n, name)[:, None]
    if numbers.shape == (n,):
        return np.broadcast_to(numbers[:, None], shape)
    if numbers.shape != shape:
        raise InputError(
            f"{name} has shape {numbers.shape}, but there are {n} sites and {shape[1]} variables"
        )
    return (
        numbers[:, [labels.index(one) for one in variables]]
        if sorted(labels) == sorted(variables)
        else numbers
    )
