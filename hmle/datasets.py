"""Seeded simulations of the designs of the 2021 KAUST competition on spatial statistics."""

from typing import Any, NamedTuple

import numpy as np

from hmle.covariance import Matern
from hmle.errors import InputError
from hmle.solvers import simulate
from hmle.validation import as_generator, as_number

__all__ = ["DESIGNS", "Dataset", "Design", "competition_sites", "make_design"]

_CELLS = 1000  # along each side of the unit square


class Design(NamedTuple):
    """One of the competition's models; `DESIGNS` holds them by name.

    Attributes
    ----------
    covariance : Matern
        Of a zero-mean Gaussian field.
    tukey : tuple of float, or None
        (ξ, ω, g, h), if the field is transformed.
    """

    covariance: Matern
    tukey: tuple[float, float, float, float] | None = None


class Dataset(NamedTuple):
    """Training and test data from one draw of a design.

    Attributes
    ----------
    X, y, X_test, y_test : arrays
    design : Design
    """

    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    design: Design


_LENGTH_AND_NU = (
    (0.017526, 2.3),
    (0.021080, 1.5),
    (0.030933, 0.6),
    (0.052579, 2.3),
    (0.063240, 1.5),
    (0.092798, 0.6),
    (0.168639, 1.5),
    (0.247462, 0.6),
)
DESIGNS = {
    f"G{number}": Design(Matern(1.5, length, nu, nugget))
    for first, nugget in ((1, 0.0), (9, 0.27))
    for number, (length, nu) in enumerate(_LENGTH_AND_NU, first)
} | {
    "tukey1": Design(Matern(1.0, 0.1, 1.0), (1.0, 2.0, 0.2, 0.2)),
    "tukey2": Design(Matern(1.0, 0.1, 1.0), (1.0, 2.0, 0.5, 0.3)),
}


def competition_sites(n: int, random_state: Any = 0) -> np.ndarray:
    """Random cells of a 1000 × 1000 grid on the unit square, each centre moved by up to 0.4 of a cell.

    Parameters
    ----------
    n : int
    random_state : int or numpy.random.Generator

    Returns
    -------
    array of shape (n, 2)

    Examples
    --------
    >>> competition_sites(5).shape
    (5, 2)
    """
    if not isinstance(n, int | np.integer) or not 1 <= n <= _CELLS**2:
        raise InputError(f"n must be a whole number from 1 to {_CELLS**2:,}, not {n!r}")
    random = as_generator(random_state)
    cells = np.column_stack(np.divmod(random.choice(_CELLS**2, n, replace=False), _CELLS))
    return (cells + 0.5 + random.uniform(-0.4, 0.4, (n, 2))) / _CELLS


def make_design(
    name: str, n: int = 100_000, *, test_fraction: float = 0.1, random_state: Any = 0, **options: Any
) -> Dataset:
    """Simulate one of the competition's designs.

    Parameters
    ----------
    name : str
        "G1" to "G16", "tukey1" or "tukey2".
    n : int
        The number of sites, training and test together; at most a million.
    test_fraction : float
        The share of the sites that is held out.
    random_state : int or Generator
    **options
        Passed to `hmle.simulate`, such as `memory_limit`.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> make_design("G13", n=200).X_test.shape
    (20, 2)
    """
    if name not in DESIGNS:
        raise InputError(f"there is no design {name!r}; the designs are G1 to G16, tukey1 and tukey2")
    if not 0 <= as_number(test_fraction, "test_fraction") < 1:
        raise InputError(f"test_fraction must be at least 0 and below 1, not {test_fraction:g}")
    design, random = DESIGNS[name], as_generator(random_state)
    X = competition_sites(n, random)
    y = simulate(X, design.covariance, random, **options)
    if design.tukey:
        xi, omega, g, h = design.tukey
        y = xi + omega * np.expm1(g * y) / g * np.exp(h * y**2 / 2)
    cut = n - round(n * test_fraction)
    return Dataset(X[:cut], y[:cut], X[cut:], y[cut:], design)
