"""From the options of `GaussianProcess` to a model, if they are valid and the data can support them."""

from functools import partial
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np

from hmle.covariance import Covariance
from hmle.errors import InputError
from hmle.inference.observations import Layout, Observations, Sample, naming
from hmle.models.coregional import CoregionalParameters
from hmle.models.parameters import TURN, Parameters
from hmle.models.transforms import TRANSFORMS
from hmle.models.trend import DEGREES
from hmle.runtime.memory import require_memory
from hmle.runtime.room import attainable
from hmle.solvers.solver import check_solver
from hmle.solvers.workspace import least_for_check
from hmle.validation import RowNames, as_positive

_ALWAYS_FITS = 10_000
_CHOICES = {
    "trend": tuple(DEGREES),
    "method": ("ml", "reml"),
    "metric": ("euclidean", "sphere"),
    "transform": (None, *TRANSFORMS),
    "optimizer": ("auto", "brent"),
}


def check_options(options: dict[str, Any]) -> None:
    """Refuse constructor options that cannot be used."""
    for name, choices in _CHOICES.items():
        if not isinstance(options[name], str | None) or options[name] not in choices:
            raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {options[name]!r}")
    if not isinstance(options["n_structures"], Integral) or not 1 <= int(options["n_structures"]) <= 5:
        raise InputError(f"n_structures must be a whole number from 1 to 5, not {options['n_structures']!r}")
    check_solver(options["solver"], options["rank"])
    if options["tol"] is not None:
        as_positive(options["tol"], "tol")


def prepare(survey: Sample, options: dict[str, Any]) -> tuple[Observations, Parameters]:
    """The data and the parameters that the options describe."""
    cov, sphere, transform = (
        options["covariance"],
        options["metric"] == "sphere",
        TRANSFORMS.get(options["transform"]),
    )
    whole = isinstance(cov, Covariance)
    earth_axes = sphere and whole and any(np.size(part.length_scale) == 3 for part in cov.components)
    parameters = (partial(CoregionalParameters, survey.variables) if survey.variables else Parameters)(
        cov,
        options["fixed"],
        options["bounds"],
        d=3 if earth_axes else survey.sites.shape[1],
        anisotropic=options["anisotropic"],
        structures=options["n_structures"],
        transform=transform,
        timed=survey.time is not None,
        sphere=sphere,
        unasked=TURN if whole and not options["anisotropic"] else (),
    )
    if sphere and not earth_axes and parameters.per_axis:
        raise InputError(
            "on the sphere, anisotropy is an angle and a ratio, not a length_scale for each axis"
        )
    layout = Layout(
        options["metric"], options["radius"], options["trend"], transform, bool(parameters.named("angle"))
    )
    return Observations(survey, layout), parameters


def check_size(n: int, options: dict[str, Any]) -> None:
    """Refuse, before any work, so many points that the fit's last check could not be made."""
    if n > _ALWAYS_FITS:
        need, budget = least_for_check(n), attainable(options["memory_limit"])
        require_memory(need, budget, f"a fit to {n:,} points, at the very least,", "Use fewer points.")


def check_estimable(data: Observations, parameters: Parameters, rows: RowNames) -> None:
    """Refuse data that say nothing about the parameters, or that the model cannot explain."""
    for name, (one, own) in zip(data.variables, data.parts, strict=True):
        with naming(name):
            _check_variable(one, parameters, rows.among(own), f"nugget[{name},{name}]")
    if not data.variables:
        _check_variable(data, parameters, rows, "nugget")
    elif parameters.free:
        _check_copies(data)


def _check_copies(data: Observations) -> None:
    """Where one variable is a linear function of others, the likelihood grows without limit."""
    table = data.by_row(data.rough_values)
    p = len(data.variables)
    for columns in (*map(list, combinations(range(p), 2)), list(range(p))):
        shared = table[~np.isnan(table[:, columns]).any(axis=1)][:, columns]
        if len(shared) < 2 * len(columns) + 2 or not np.ptp(shared, axis=0).all():
            continue
        _, sizes, axes = np.linalg.svd(
            (shared - shared.mean(axis=0)) / shared.std(axis=0), full_matrices=False
        )
        if sizes[-1] < 1e-6 * sizes[0]:
            *first, last = (
                data.variables[k] for k, part in zip(columns, axes[-1], strict=True) if abs(part) > 1e-4
            )
            raise InputError(
                f"the variable {last} is a copy or a linear function of {' and '.join(first)} in the "
                f"{len(shared):,} rows that they share, so it adds nothing; leave one out"
            )


def _check_variable(data: Observations, parameters: Parameters, rows: RowNames, nugget: str) -> None:
    if (transform := parameters.transform) and transform.positive and data.values.min() <= 0:
        row = data.order[data.values <= 0].min()
        value = data.unsorted(data.values)[row]
        raise InputError(
            f"a {transform.name} transform needs positive values, but {rows(row)} holds {value:g}"
        )
    if parameters.fixed.get(nugget) == 0 and (twins := data.repeated_rows()):
        raise InputError(
            f"repeated sites ({rows(*twins)}, for one) cannot be fitted with the nugget fixed "
            "at 0: allow a nugget, or average the duplicates"
        )
    if not parameters.free:
        return
    if (
        data.timed
        and not data.time_steps.size
        and (free := set(parameters.in_unit("time")) & {*parameters.free})
    ):
        raise InputError(f"all the rows have one time, so {min(free)} cannot be estimated; leave time= out")
    if not data.extent:
        raise InputError(
            f"a covariance cannot be estimated from a single site (n_samples={data.n}); it needs at least 2"
        )
    if np.ptp(data.values) == 0:
        raise InputError(
            f"the values are constant (all {data.values[0]:g}), so there is no variation to model"
        )
    if np.abs(data.rough_residuals).max() <= 1e-14 * np.abs(data.rough_values).max():
        raise InputError("the trend explains the values exactly, so there is no variation left to model")
