"""Checks of what a user gives to `GaussianProcess`."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import column_or_1d, validate_data

from hmle.errors import InputError
from hmle.inference.observations import Observations, Sample
from hmle.inference.parameters import Parameters
from hmle.models.trend import DEGREES
from hmle.validation import as_finite, as_noise, as_number, as_positive, as_sites, as_values

_CHOICES = {
    "trend": tuple(DEGREES),
    "method": ("ml", "reml"),
    "metric": ("euclidean", "sphere"),
    "transform": (None, "log", "tukey"),
    "solver": ("auto", "hierarchical", "dense"),
}


def check_options(options: dict[str, Any]) -> None:
    """Refuse constructor options that cannot be used."""
    for name, choices in _CHOICES.items():
        if not isinstance(options[name], str | None) or options[name] not in choices:
            raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {options[name]!r}")
    if not isinstance(options["n_structures"], Integral) or not 1 <= int(options["n_structures"]) <= 5:
        raise InputError(f"n_structures must be a whole number from 1 to 5, not {options['n_structures']!r}")
    if options["tol"] is not None:
        as_positive(options["tol"], "tol")


def as_level(level: Any) -> float:
    """A confidence level."""
    if not 0 < as_number(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level:g}")
    return float(level)


def as_count(value: Any, name: str) -> int:
    """A whole number of at least 1."""
    if not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def split_columns(
    gp: Any, X: Any, covariates: ArrayLike | None, fitting: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The sites, and the covariates: those among the columns of X, then the separate ones."""
    if np.ma.isMA(X):
        X = as_finite(X, "X")
    if not fitting and isinstance(X, list | tuple | np.ndarray) and np.asarray(X, object).shape[:1] == (0,):
        table = np.empty((0, gp.n_features_in_))
    else:
        try:
            table = validate_data(
                gp,
                X,
                reset=fitting,
                dtype=np.float64,
                ensure_all_finite=False,
                ensure_min_samples=int(fitting),
            )
        except ValueError as error:
            raise InputError(f"X cannot be used as a table of sites, of shape (n, d). {error}") from error
    table = as_finite(table, "X")
    chosen = _column_numbers(gp.covariate_columns, getattr(gp, "feature_names_in_", ()), table.shape[1])
    extra = np.empty((len(table), 0)) if covariates is None else as_finite(covariates, "covariates")
    if extra.ndim not in (1, 2) or len(extra) != len(table):
        raise InputError(f"covariates has shape {extra.shape}, but there are {len(table)} sites")
    sites = as_sites(np.delete(table, chosen, axis=1) if chosen else table)
    return sites, np.column_stack([table[:, chosen], extra])


def _column_numbers(columns: Any, names: Any, width: int) -> list[int]:
    if columns is None or isinstance(columns, slice):
        return list(range(width)[columns or slice(0)])
    numbers = []
    for column in [columns] if np.ndim(columns) == 0 else columns:
        if isinstance(column, str) and column in list(names):
            numbers.append(list(names).index(column))
        elif isinstance(column, Integral) and not isinstance(column, bool) and -width <= int(column) < width:
            numbers.append(int(column) % width)
        else:
            raise InputError(
                f"covariate_columns names {column!r}, but X has the columns {[*names] or [*range(width)]}"
            )
    return numbers


def read_survey(gp: Any, X: Any, y: Any, covariates: ArrayLike | None, noise: ArrayLike | None) -> Sample:
    """The arguments of `fit`, as arrays of the model's own."""
    if y is None:
        raise InputError("GaussianProcess requires y to be passed, but the target y is None")
    sites, columns = split_columns(gp, X, covariates, True)
    given = as_finite(y, "y")
    values = as_values(given, len(sites))
    column_or_1d(given, warn=True)
    if gp.get_params()["transform"] == "log" and (values <= 0).any():
        row = int(np.argmax(values <= 0))
        raise InputError(f"a log transform needs positive values, but row {row} holds {values[row]:g}")
    known = as_noise(noise, len(sites))
    return Sample(sites.copy(), values.copy(), columns, None if known is None else known.copy())


def check_estimable(data: Observations, parameters: Parameters, transform: str | None) -> None:
    """Refuse data that say nothing about the parameters, or that the model cannot explain."""
    if parameters.fixed.get("nugget") == 0 and (rows := data.repeated_rows()):
        raise InputError(
            f"repeated sites (rows {rows[0]} and {rows[1]}, for one) cannot be fitted with the nugget fixed "
            "at 0: allow a nugget, or average the duplicates"
        )
    if not parameters.free and transform != "tukey":
        return
    if data.site_numbers[-1] == 0:
        raise InputError(
            f"a covariance cannot be estimated from a single site (n_samples={data.n}); it needs at least 2"
        )
    if np.ptp(data.values) == 0:
        raise InputError(
            f"the values are constant (all {data.values[0]:g}), so there is no variation to model"
        )
    z = np.log(data.values) if transform == "log" else data.values
    if np.abs(data.detrend(z)[1]).max() <= 1e-14 * np.abs(z).max():
        raise InputError("the trend explains the values exactly, so there is no variation left to model")
