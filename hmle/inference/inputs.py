"""From the options of `GaussianProcess` to a model, if they are valid and the data can support them."""

from numbers import Integral
from typing import Any

import numpy as np

from hmle.covariance import Covariance
from hmle.errors import InputError
from hmle.inference.observations import Observations, Sample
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
    parameters = Parameters(
        cov,
        options["fixed"],
        options["bounds"],
        d=3 if earth_axes else survey.sites.shape[1],
        anisotropic=options["anisotropic"],
        structures=options["n_structures"],
        transform=transform,
        unasked=TURN if whole and not options["anisotropic"] else (),
    )
    if sphere and not earth_axes and any(slot.axis for slot in parameters.slots.values()):
        raise InputError(
            "on the sphere, anisotropy is an angle and a ratio, not a length_scale for each axis"
        )
    settings = {name: options[name] for name in ("metric", "radius", "trend")}
    intercept, rotated = not (transform and transform.scale), bool(parameters.named("angle"))
    return Observations(survey, intercept=intercept, rotated=rotated, **settings), parameters


def check_size(n: int, options: dict[str, Any]) -> None:
    """Refuse, before any work, so many points that the fit's last check could not be made."""
    if n > _ALWAYS_FITS:
        need, budget = least_for_check(n), attainable(options["memory_limit"])
        require_memory(need, budget, f"a fit to {n:,} points, at the very least,", "Use fewer points.")


def check_estimable(data: Observations, parameters: Parameters, rows: RowNames) -> None:
    """Refuse data that say nothing about the parameters, or that the model cannot explain."""
    if (transform := parameters.transform) and transform.positive and data.values.min() <= 0:
        row = data.order[data.values <= 0].min()
        value = data.unsorted(data.values)[row]
        raise InputError(
            f"a {transform.name} transform needs positive values, but {rows(row)} holds {value:g}"
        )
    if parameters.fixed.get("nugget") == 0 and (twins := data.repeated_rows()):
        raise InputError(
            f"repeated sites ({rows(*twins)}, for one) cannot be fitted with the nugget fixed "
            "at 0: allow a nugget, or average the duplicates"
        )
    if not parameters.free:
        return
    if data.site_numbers[-1] == 0:
        raise InputError(
            f"a covariance cannot be estimated from a single site (n_samples={data.n}); it needs at least 2"
        )
    if np.ptp(data.values) == 0:
        raise InputError(
            f"the values are constant (all {data.values[0]:g}), so there is no variation to model"
        )
    z = transform.rough_inverse(data.values) if transform else data.values
    if np.abs(data.detrend(z)[1]).max() <= 1e-14 * np.abs(z).max():
        raise InputError("the trend explains the values exactly, so there is no variation left to model")
