"""Exact-likelihood Gaussian processes for large spatial data."""

import logging
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from hmle.errors import (
    HmleError,
    HmleWarning,
    InputError,
    MemoryLimitError,
    MissingExtraError,
    NumericalError,
)

if TYPE_CHECKING:
    from hmle import baselines, datasets, io, metrics, plot, whittle
    from hmle.covariance import (
        Coregional,
        Gneiting,
        Matern,
        Nested,
        Parameter,
        Spherical,
        SquaredExponential,
        Structure,
    )
    from hmle.gp import GaussianProcess, load
    from hmle.hmatrix import HMatrix
    from hmle.runtime.progress import show_progress
    from hmle.runtime.threads import num_threads
    from hmle.selection import select_model
    from hmle.solvers import factorize, log_likelihood, simulate

__version__ = "0.1.0"

__all__ = [
    "Coregional",
    "GaussianProcess",
    "Gneiting",
    "HMatrix",
    "HmleError",
    "HmleWarning",
    "InputError",
    "Matern",
    "MemoryLimitError",
    "MissingExtraError",
    "Nested",
    "NumericalError",
    "Parameter",
    "Spherical",
    "SquaredExponential",
    "Structure",
    "baselines",
    "datasets",
    "factorize",
    "io",
    "load",
    "log_likelihood",
    "metrics",
    "num_threads",
    "plot",
    "select_model",
    "show_progress",
    "simulate",
    "whittle",
]

# Names load on first use, so that `hmle --help` waits for neither numba nor scikit-learn.
_HOMES = {
    "GaussianProcess": "gp",
    "HMatrix": "hmatrix",
    **dict.fromkeys(
        (
            "Coregional",
            "Gneiting",
            "Matern",
            "Nested",
            "Parameter",
            "Spherical",
            "SquaredExponential",
            "Structure",
        ),
        "covariance",
    ),
    "factorize": "solvers",
    "load": "gp",
    "log_likelihood": "solvers",
    "num_threads": "runtime.threads",
    "select_model": "selection",
    "show_progress": "runtime.progress",
    "simulate": "solvers",
}

# These cannot be imported once the main thread has ended, and joblib needs them.
with suppress(RuntimeError):
    import_module("concurrent.futures.process")
    import_module("concurrent.futures.thread")

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"hmle.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"hmle.{name}")
    raise AttributeError(f"module 'hmle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
