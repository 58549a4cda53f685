"""The public functions: factorise, evaluate a likelihood, simulate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance import EARTH_RADIUS, Covariance, embed
from hmle.covariance.base import check_time
from hmle.covariance.marks import variable_marks
from hmle.covariance.points import Points
from hmle.covariance.slopes import by_name
from hmle.errors import InputError
from hmle.geometry.months import find_month_start, to_even_months
from hmle.solvers.capabilities import AUTO, SPARSE, capabilities
from hmle.solvers.choice import make_solver
from hmle.solvers.density import LogDensity, report_trouble
from hmle.solvers.draws import FieldSampler
from hmle.solvers.factorization import Factorization
from hmle.solvers.solver import Solver
from hmle.validation import as_generator, as_noise, as_table_of_values, as_times, variable_names


def factorize(
    X: ArrayLike,
    cov: Covariance,
    solver: str = "auto",
    *,
    tol: float | None = None,
    rank: int | None = None,
    metric: str = "euclidean",
    radius: float = EARTH_RADIUS,
    time: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    memory_limit: float | str | None = None,
    client: Any = None,
) -> Factorization:
    """Factorise the covariance matrix of the sites X, with the nugget on its diagonal.

    Parameters
    ----------
    X : array of shape (n, d)
        The sites, in 1, 2 or 3 dimensions.
    cov : Structure, Coregional or a sum
        With p variables the matrix has n·p rows, those of one site side by side.
    solver : {"auto", "hierarchical", "sparse", "stations", "dense", "hmatrix"}
        "auto" takes the fastest of the next four for these sites and this covariance. "sparse" suits fields
        with little noise, volumes and time; each use of its factor takes a few products with the matrix.
        "stations" is for fixed places at regular times. "hmatrix" factorises the `HMatrix` itself.
    tol : float, optional
        The hierarchical solver drops couplings below this share of the local conditional variance. The other
        solvers aim at the same accuracy.
    rank : int, optional
        With ``solver="hmatrix"``, the largest rank of a compressed block.
    metric : {"euclidean", "sphere"}
        On the sphere, X is longitude and latitude in degrees, and distances are chords.
    radius : float
        The sphere's radius; the Earth's in km by default.
    time : array of shape (n,), optional
        Numbers, or dates, which count in days. The covariance then needs a `time_scale`.
    noise : float or array of shape (n,) or (n, p), optional
        A known variance for each observation, added to the nugget.
    memory_limit : float or str, optional
        Bytes, or text such as "4GB". Factors that do not fit are kept on disk.
    client : dask.distributed.Client, optional
        Keeps the hierarchical or sparse factors on this cluster's workers.

    Returns
    -------
    Factorization
        With ``logdet``, ``solve(b)``, ``sample(size, random_state)`` and ``nbytes``.

    Examples
    --------
    >>> F = hmle.factorize([[0.0], [1.0]], hmle.Matern(nu=0.5))
    >>> round(F.logdet, 4)  # ln(1 − 1/e²)
    -0.1454
    """
    capabilities(solver).check(cov)
    data, known = _observed(_points(X, time, cov, metric, radius), cov, noise)
    engine = _solver_for(solver, memory_limit, client, rank)(data.coordinates)
    factorization = engine.factorize(cov, noise=known, tol=tol, marks=data.marks)
    report_trouble(factorization.jitter, factorization.rounding_error)
    return factorization


def log_likelihood(
    X: ArrayLike,
    y: ArrayLike,
    cov: Covariance,
    solver: str = "auto",
    *,
    tol: float | None = None,
    rank: int | None = None,
    metric: str = "euclidean",
    radius: float = EARTH_RADIUS,
    time: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    memory_limit: float | str | None = None,
    client: Any = None,
    gradient: bool = False,
) -> Any:
    """The log-likelihood of zero-mean values y at the sites X.

    Parameters
    ----------
    X, cov, solver, tol, rank, metric, radius, time, noise, memory_limit, client
        As for `factorize`.
    y : array of shape (n,) or (n, p)
        For a `Coregional`, a column for each variable, with NaN where it was not measured.
    gradient : bool
        Also give the exact derivatives by all the covariance's parameters. That keeps the factors, and takes
        the time of a few likelihoods. With a `client` it needs the sparse solver, whose derivatives are good
        to a few hundredths of a standard error.

    Returns
    -------
    value : float
    gradient : dict
        If it was asked for. The names are those of a fit's ``standard_errors_``; ``angle`` (per degree) and
        ``ratio`` are there for a structure whose ratio is not 1.

    Examples
    --------
    >>> import hmle
    >>> value, gradient = log_likelihood([[0.0]], [2.0], hmle.Matern(variance=1.0), gradient=True)
    >>> round(gradient["variance"], 6)  # (y²/variance − 1) / (2 · variance)
    1.5
    """
    if gradient:
        capabilities(solver).check_gradients("gradient=True")
    capabilities(solver).check(cov)
    if gradient and client is not None:
        solver = _with_remote_gradients(solver)
    points = _points(X, time, cov, metric, radius)
    table = as_table_of_values(y, len(points), cov.n_variables)
    (data, known), values = _observed(points, cov, noise, ~np.isnan(table)), table[~np.isnan(table)]
    engine = _solver_for(solver, memory_limit, client, rank)(data.coordinates)
    density = LogDensity(engine, cov, values, known, data.marks, tol, rank)
    if not gradient:
        return density.value()
    value, slopes = density.value_and_slopes()
    return value, by_name(slopes, cov, points.shape[1], variable_names(y, cov.n_variables))


def _with_remote_gradients(solver: str) -> str:
    if solver != AUTO.option and not capabilities(solver).remote_gradients:
        raise InputError(
            f"with solver={solver!r}, gradient=True needs the factors on this machine, so it cannot go with "
            f"client=. Use solver={SPARSE.option!r}"
        )
    return SPARSE.option


def simulate(
    X: ArrayLike,
    cov: Covariance,
    random_state: Any = None,
    *,
    solver: str = "auto",
    tol: float | None = None,
    rank: int | None = None,
    metric: str = "euclidean",
    radius: float = EARTH_RADIUS,
    time: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    memory_limit: float | str | None = None,
    client: Any = None,
) -> np.ndarray:
    """One exact zero-mean draw, nugget included. Repeated sites without noise get the same value.

    Parameters
    ----------
    X, cov, solver, tol, rank, metric, radius, time, noise, memory_limit, client
        As for `factorize`.
    random_state : int or numpy.random.Generator, optional
        A seed gives another draw with another solver, and with a large problem on another kind of processor.

    Returns
    -------
    array of shape (n,), or (n, p) for p variables

    Examples
    --------
    >>> hmle.simulate([[0, 0], [0, 1], [1, 1]], hmle.Matern(), random_state=0).shape
    (3,)
    """
    capabilities(solver).check(cov)
    data, known = _observed(_points(X, time, cov, metric, radius), cov, noise)
    shape = (len(data) // cov.n_variables, cov.n_variables) if cov.n_variables else len(data)
    if len(data) == 0:
        return np.empty(shape)
    sampler = FieldSampler(data, cov, known, _solver_for(solver, memory_limit, client, rank), tol)
    report_trouble(sampler.jitter)
    return sampler.sample(1, as_generator(random_state)).reshape(shape)


def _solver_for(
    solver: str, memory_limit: float | str | None, client: Any, rank: int | None
) -> Callable[[np.ndarray], Solver]:
    return partial(make_solver, solver=solver, memory_limit=memory_limit, client=client, rank=rank)


def _points(X: ArrayLike, time: ArrayLike | None, cov: Covariance, metric: str, radius: float) -> np.ndarray:
    check_time(cov, time is not None)
    points = embed(X, metric, radius)
    if time is None:
        return points
    times = as_times(time, len(points))
    # As in a fit, dates that lie whole months apart are regular steps.
    start = None if np.asarray(time).dtype.kind in "fium" else find_month_start(times)
    return np.column_stack([points, times if start is None else to_even_months(times, start)])


def _observed(
    points: np.ndarray, cov: Covariance, noise: ArrayLike | None, measured: np.ndarray | None = None
) -> tuple[Points, np.ndarray]:
    """A point and a known noise for each variable at each site, or for those that are `measured`."""
    p, known = cov.n_variables, as_noise(0.0 if noise is None else noise, len(points), cov.n_variables)
    assert known is not None
    if not p:
        return Points.plain(points), known
    rows, variables = np.nonzero(np.ones(known.shape) if measured is None else measured)
    return Points(points[rows], variable_marks(variables, p, rows)), known[rows, variables]
