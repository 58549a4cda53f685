"""Refusals of data that say nothing about the parameters, or that the model cannot explain."""

from collections.abc import Sequence

import numpy as np

from hmle.errors import InputError
from hmle.inference.observations import Observations, naming
from hmle.models.parameters import Parameters
from hmle.validation import RowNames, find_copies

_FEWEST_TO_VARY = 20  # sites: a few for each of the six broadest bumps
_SEPARATION_STEPS = 200  # Newton's gain about 1 in η each, where a coefficient runs off
_LONGEST_STEP = 10  # in η
_STILL_MOVING = 0.1  # of a step in η; far out in a normal tail, they are not much longer


def check_estimable(data: Observations, parameters: Parameters, kinds: Sequence[str], rows: RowNames) -> None:
    """`kinds` are what varies from place to place."""
    parts = data.parts or [(data, np.arange(len(data.order)))]
    for variable, (one, own) in enumerate(parts):
        with naming(data.variables[variable] if data.variables else ""):
            nugget = parameters.fixed.get(parameters.nugget_names(variable)[0])
            _check_values(one, parameters, rows.among(own))
            _check_nugget(one, nugget, rows.among(own))
            _check_variation(one, parameters)
    if data.variables and parameters.free:
        _check_copies(data)
    if kinds:
        _check_varying(data, parameters, kinds)


def _check_values(data: Observations, parameters: Parameters, rows: RowNames) -> None:
    [model], transform = data.models, parameters.transform
    values = data.unsorted(data.values)
    if transform and transform.positive and model.has_noise and values.min() <= 0:
        row = int(np.argmax(values <= 0))
        raise InputError(
            f"a {transform.name} transform needs positive values, but {rows(row)} holds {values[row]:g}"
        )
    model.check(values, data.unsorted(data.effort), rows)
    if data.censored.all():
        raise InputError(
            "all the values are censored, so nothing sets the field's scale; some must be measured"
        )
    if not model.has_noise or (data.censored.any() and model.is_log_concave):
        _check_separation(data)


def _check_nugget(data: Observations, fixed: float | None, rows: RowNames) -> None:
    if fixed != 0:
        return
    if data.dispersed.any() and not data.noise.all():
        raise InputError(
            "the nugget is the scale of this model's noise, so it cannot be fixed at 0; a small one will do"
        )
    if twins := data.repeated_rows():
        raise InputError(
            f"repeated sites ({rows(*twins)}, for one) cannot be fitted with the nugget fixed "
            "at 0: allow a nugget, or average the duplicates"
        )


def _check_variation(data: Observations, parameters: Parameters) -> None:
    if not parameters.free:
        return
    time_scales = set(parameters.in_unit("time")) & set(parameters.free)
    if time_scales and not data.time_steps.size:
        raise InputError(
            f"all the rows have one time, so {min(time_scales)} cannot be estimated; leave time= out"
        )
    if not data.extent:
        raise InputError(
            f"a covariance cannot be estimated from a single site (n_samples={data.n}); it needs at least 2"
        )
    if np.ptp(data.values / data.effort) == 0:
        raise InputError(
            f"the values are constant (all {data.values[0]:g}), so there is no variation to model"
        )
    is_explained = np.abs(data.rough_residuals).max() <= 1e-14 * np.abs(data.rough_values).max()
    if data.models[0].has_noise and is_explained:
        raise InputError("the trend explains the values exactly, so there is no variation left to model")


def _check_varying(data: Observations, parameters: Parameters, kinds: Sequence[str]) -> None:
    nuggets = (parameters.nugget_names(variable)[0] for variable in range(len(data.models)))
    if "nugget" in kinds and all(parameters.fixed.get(name) == 0 for name in nuggets):
        cause = "" if data.models[0].has_noise else " It is held there unless it has a start."
        raise InputError(
            f"a nugget that is fixed at 0 cannot vary; leave it out of varying= or of fixed=.{cause}"
        )
    if len(data.gaps) < _FEWEST_TO_VARY:
        raise InputError(
            f"varying= needs at least {_FEWEST_TO_VARY} distinct sites, but there are {len(data.gaps)}"
        )


def _check_copies(data: Observations) -> None:
    """Where one variable is a linear function of others, the likelihood grows without limit."""
    has_noise = np.array([model.has_noise for model in data.models])
    table = data.by_row(np.where(data.censored == 0, data.rough_values, np.nan))
    measured = np.flatnonzero(has_noise).tolist()
    if found := find_copies(table[:, measured]):
        *first, last = (data.variables[measured[k]] for k in found.columns)
        raise InputError(
            f"the variable {last} is a copy or a linear function of {' and '.join(first)} in the "
            f"{found.shared_rows:,} rows that they share, so it adds nothing; leave one out"
        )


def _check_separation(data: Observations) -> None:
    """Where a term of the trend sorts the values perfectly, its coefficient grows without limit."""
    if not data.values.any():
        raise InputError("the values are constant (all 0), so there is no variation to model")
    [kind] = data.models
    model = kind(kind.first_values(data.values, 1.0), data.effort, np.full(data.n, data.rough_spread**2))
    z = data.values
    if kind.has_noise:  # a transform changes no order, so the rough values serve, put back on their limits
        z = data.rough_values - data.censored * np.sqrt(data.rough_noise - data.noise)
    unit = model.width.max()
    coef = data.detrend(data.rough_values)[0]
    for _ in range(_SEPARATION_STEPS):
        density = model.any_density(z, data.censored, data.basis @ coef)
        root = np.sqrt(np.maximum(density.weight, 1e-200))
        step = np.linalg.lstsq(root[:, None] * data.basis, density.slope / root, rcond=1e-14)[0]
        change = np.abs(data.basis @ step).max(initial=0) / unit
        if change < 1e-6:
            return
        # Gains this small, from steps this long, come only from values that are already certain.
        if change > _STILL_MOVING and density.slope @ (data.basis @ step) < 1e-7:
            sizes = np.abs(step) * data.basis.std(axis=0)
            raise InputError(
                f"the trend's term '{data.trend.names[sizes.argmax()]}' separates the values: on one side of "
                "it they are all 0, all successes or all censored, so its coefficient has no finite "
                "estimate. Drop it, or merge its levels"
            )
        coef = coef + step / max(change / _LONGEST_STEP, 1)
