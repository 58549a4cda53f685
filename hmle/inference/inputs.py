"""From the options of `GaussianProcess` to a model, if they are valid and the data can support them."""

from functools import partial
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np

from hmle.covariance import Covariance
from hmle.errors import InputError
from hmle.inference.observations import Arrangement, Observations, Sample, naming
from hmle.models.coregional import CoregionalParameters
from hmle.models.observation import MODELS, ObservationModel
from hmle.models.parameters import TURN, Parameters
from hmle.models.surfaces import as_kinds
from hmle.models.transforms import TRANSFORMS
from hmle.models.trend import DEGREES
from hmle.runtime.memory import require_memory
from hmle.runtime.room import attainable
from hmle.solvers.capabilities import check_solver
from hmle.solvers.workspace import least_for_check
from hmle.validation import RowNames, as_positive

_ALWAYS_FITS = 10_000
_SEPARATION_STEPS = 200
_FEWEST_TO_VARY = 20
_CHOICES = {
    "trend": tuple(DEGREES),
    "method": ("ml", "reml"),
    "metric": ("euclidean", "sphere"),
    "transform": (None, *TRANSFORMS),
    "likelihood": tuple(MODELS),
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
    clashes = {
        "solver='hmatrix'": options["solver"] == "hmatrix",
        "optimizer='brent'": options["optimizer"] == "brent",
    }
    if as_kinds(options["varying"]) and any(clashes.values()):
        raise InputError(
            f"varying= needs gradients, so it cannot go with {max(clashes, key=clashes.__getitem__)}"
        )
    if options["tol"] is not None:
        as_positive(options["tol"], "tol")


def prepare(survey: Sample, options: dict[str, Any]) -> tuple[Observations, Parameters]:
    """The data and the parameters that the options describe."""
    cov, sphere, transform = (
        options["covariance"],
        options["metric"] == "sphere",
        TRANSFORMS.get(options["transform"]),
    )
    if survey.variables and options["varying"]:
        raise InputError("varying= holds for one variable, so it cannot go with several")
    observation = None if survey.side is None else MODELS[options["likelihood"]]
    if observation:
        _check_combination(observation, survey, options)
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
        observation=observation,
        unasked=TURN if whole and not options["anisotropic"] else (),
    )
    if sphere and not earth_axes and parameters.per_axis:
        raise InputError(
            "on the sphere, anisotropy is an angle and a ratio, not a length_scale for each axis"
        )
    wanted = parameters.start.get("nugget") or "nugget" in parameters.bounds
    if observation and survey.side is not None and not observation.has_nugget(survey.side) and not wanted:
        parameters.fixed.setdefault("nugget", 0.0)
    how = Arrangement(
        options["metric"], options["radius"], options["trend"], transform, bool(parameters.named("angle"))
    )
    return Observations(survey, how), parameters


def _check_combination(model: type[ObservationModel], survey: Sample, options: dict[str, Any]) -> None:
    transform, censored = TRANSFORMS.get(options["transform"]), model.side == "censored"
    for clashes, other in (
        (survey.variables, "several variables"),
        (options["varying"], "varying="),
        (options["method"] == "reml", "method='reml'"),
        (options["optimizer"] == "brent", "optimizer='brent'"),
        (options["solver"] == "hmatrix", "solver='hmatrix'"),
        (options.get("checkpoint"), "checkpoint="),
        (transform and (transform.parameters or not censored), f"transform={options['transform']!r}"),
        (survey.noise is not None and not model.has_noise, "noise="),
    ):
        if clashes:
            raise InputError(
                f"{'censored=' if censored else f'likelihood={model.name!r}'} cannot go with {other}"
            )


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


def check_varying(data: Observations, parameters: Parameters, kinds: tuple[str, ...]) -> None:
    """Refuse surfaces that there is nothing to fit to."""
    if "nugget" in kinds and parameters.fixed.get("nugget") == 0:
        raise InputError("a nugget that is fixed at 0 cannot vary; leave it out of varying= or of fixed=")
    if kinds and (sites := len(data.gaps)) < _FEWEST_TO_VARY:
        raise InputError(f"varying= needs at least {_FEWEST_TO_VARY} distinct sites, but there are {sites}")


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


def _check_separation(data: Observations, kind: type[ObservationModel]) -> None:
    """Where a term of the trend sorts the values perfectly, its coefficient grows without limit."""
    if not data.values.any():
        raise InputError("the values are constant (all 0), so there is no variation to model")
    model = kind({key: one.default for key, one in kind.parameters.items()} | {"nugget": 0.0})
    coef = np.linalg.lstsq(data.basis, kind.rough(data.values, data.side, data.points)[0])[0]
    for _ in range(_SEPARATION_STEPS):
        terms = model.terms(data.values, data.side, data.basis @ coef)
        root = np.sqrt(np.maximum(terms.weight, 1e-200))
        step = np.linalg.lstsq(root[:, None] * data.basis, terms.slope / root, rcond=1e-14)[0]
        if (change := np.abs(data.basis @ step).max()) < 1e-6:
            return
        # Gains this small, from steps this long, come only from values that are already certain.
        if change > 0.3 and terms.slope @ (data.basis @ step) < 1e-7:
            sizes = np.abs(step) * data.basis.std(axis=0)
            raise InputError(
                f"the trend's term '{data.trend.names[sizes.argmax()]}' separates the values: on one side of "
                "it they are all 0, or all successes, so its coefficient has no finite estimate. Drop it, or "
                "merge its levels"
            )
        coef = coef + step / max(change / 10, 1)


def _check_variable(data: Observations, parameters: Parameters, rows: RowNames, nugget: str) -> None:
    if (transform := parameters.transform) and transform.positive and data.values.min() <= 0:
        row = data.order[data.values <= 0].min()
        value = data.unsorted(data.values)[row]
        raise InputError(
            f"a {transform.name} transform needs positive values, but {rows(row)} holds {value:g}"
        )
    if model := parameters.observation:
        model.check(data.unsorted(data.values), data.unsorted(data.side), rows)
        if model.has_noise and parameters.fixed.get(nugget) == 0 and not data.noise.all():
            raise InputError(
                "the nugget is the scale of this model's noise, so it cannot be fixed at 0; a small one will "
                "do"
            )
        if not model.has_noise:
            _check_separation(data, model)
    elif parameters.fixed.get(nugget) == 0 and (twins := data.repeated_rows()):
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
    counts = model is not None and not model.has_noise
    if np.ptp(data.values / data.side if counts else data.values) == 0:
        raise InputError(
            f"the values are constant (all {data.values[0]:g}), so there is no variation to model"
        )
    if not counts and np.abs(data.rough_residuals).max() <= 1e-14 * np.abs(data.rough_values).max():
        raise InputError("the trend explains the values exactly, so there is no variation left to model")
