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
from hmle.errors import InputError, warn
from hmle.geometry.months import find_month_start, to_even_months
from hmle.geometry.series import find_series
from hmle.linalg.ldl.box_tree import sphere_radius
from hmle.runtime.cluster import worker_addresses
from hmle.runtime.memory import parse_size
from hmle.solvers.capabilities import capabilities, check_solver, solver_name
from hmle.solvers.dense import DenseSolver
from hmle.solvers.draws import FieldSampler
from hmle.solvers.factorization import Factorization
from hmle.solvers.solver import DEFAULT_TOL, Solver, Whitened
from hmle.validation import as_generator, as_noise, as_table_of_values, as_times, variable_names

_DENSE_UP_TO = {1: 1000, 2: 2000, 3: 9000, 4: 9000}  # points, by the dimension of what they fill
_ROUNDING_TO_REPORT = 0.1
_CORRECTABLE = 0.3  # The bound is of first order; what a correction leaves is about half its square.


def make_solver(
    points: np.ndarray,
    solver: str = "auto",
    *,
    memory_limit: float | str | None = None,
    client: Any = None,
    rank: int | None = None,
    timed: bool = False,
) -> Solver:
    """A solver for Cartesian points; "auto" is the one that is fastest for their number and layout.

    `timed` promises that the last coordinate is time, and that no covariance will have marks.
    """
    check_solver(solver, rank)
    if client is not None:
        worker_addresses(client)
    if solver == "hmatrix":
        from hmle.solvers.hmatrix import HMatrixSolver

        return HMatrixSolver(points, memory_limit, rank)
    general: Solver
    if solver == "dense" or (solver == "auto" and _dense_is_better(points, memory_limit)):
        general = DenseSolver(points, memory_limit)
    else:
        from hmle.solvers.hierarchical import HierarchicalSolver

        general = HierarchicalSolver(points, memory_limit, client)
    if solver == "auto" and timed and client is None and (series := find_series(points)):
        from hmle.solvers.stations import StationSolver, is_fastest

        if is_fastest(series):
            return StationSolver(general, series)
    return general


def is_series(cov: Covariance) -> bool:
    """The `timed` of `make_solver`, for a solver that will see only covariances of this kind."""
    return cov.timed and not cov.n_variables


def _dense_is_better(points: np.ndarray, memory_limit: float | str | None) -> bool:
    n, d = points.shape
    fits = memory_limit is None or 8 * n * n <= parse_size(memory_limit)
    return fits and n <= _DENSE_UP_TO[2 if sphere_radius(points) else d]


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
    solver : {"auto", "hierarchical", "dense", "hmatrix"}
        "auto" takes the faster of the next two, or a third that suits fixed stations at regular times; and
        the dense one for a covariance with a kink, such as `Spherical`. "hmatrix" factorises the `HMatrix`
        itself.
    tol : float, optional
        The hierarchical solver drops couplings below this share of the local conditional variance.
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
        Keeps the hierarchical factors on this cluster's workers.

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
    solver = solver_name(solver, cov)
    data, known = _observed(_points(X, time, cov, metric, radius), cov, noise)
    engine = _solver_for(cov, solver, memory_limit, client, rank)(data.coordinates)
    factorization = engine.factorize(cov, noise=known, tol=tol, marks=data.marks)
    _report(factorization.jitter, factorization.rounding_error)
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
        Also give the exact derivatives by all the covariance's parameters. That keeps the factors, on this
        machine, and takes the time of a few likelihoods.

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
    if gradient and client is not None:
        raise InputError("gradient=True needs the factors on this machine, so it cannot go with client=")
    solver = solver_name(solver, cov)
    points = _points(X, time, cov, metric, radius)
    table = as_table_of_values(y, len(points), cov.n_variables)
    (data, known), values = _observed(points, cov, noise, ~np.isnan(table)), table[~np.isnan(table)]
    engine = _solver_for(cov, solver, memory_limit, client, rank)(data.coordinates)

    def attempt(tol: float | None) -> tuple[Whitened, Factorization | None]:
        if not gradient:
            return engine.whiten(cov, values, noise=known, tol=tol, marks=data.marks), None
        factor = engine.factorize(cov, noise=known, tol=tol, marks=data.marks)
        return Whitened(factor.logdet, factor.whiten(values), factor.jitter, factor.rounding_error), factor

    if (
        tol is None
        and not gradient
        and (corrected := _corrected(engine, cov, values, known, data.marks)) is not None
    ):
        return corrected
    white, factor = attempt(tol)
    # The error grows with the quadratic form, which is about n only for data that suit the covariance.
    if tol is None and (misfit := np.square(white.values).mean()) > 3 and not engine.can.exact and not rank:
        del factor
        white, factor = attempt(DEFAULT_TOL / misfit)
    _report(white.jitter, white.rounding_error)
    value = _log_density(white.logdet, white.values)
    if factor is None:
        return value
    slopes = factor.feature_slopes(factor.whiten(white.values, transpose=True)[:, None])
    return value, by_name(slopes, cov, points.shape[1], variable_names(y, cov.n_variables))


def _log_density(logdet: float, white: np.ndarray) -> float:
    return float(-0.5 * (logdet + len(white) * (np.log(2 * np.pi) + np.square(white).mean())))


def _corrected(
    engine: Solver, cov: Covariance, values: np.ndarray, noise: np.ndarray, marks: np.ndarray
) -> float | None:
    """The log-likelihood from a loose factor and its correction, where that pays and can be trusted."""
    if engine.checked_tol == DEFAULT_TOL:
        return None
    for tol in (3 * engine.checked_tol, engine.checked_tol):
        factor = engine.factorize(cov, noise=noise, tol=tol, marks=marks)
        correction, error, _ = factor.accuracy(values)
        if error - factor.rounding_error < _CORRECTABLE:
            _report(factor.jitter, factor.rounding_error)
            return _log_density(factor.logdet, factor.whiten(values)) + correction
        del factor
    return None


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
        With the hierarchical solver, a seed gives another draw on another kind of processor.

    Returns
    -------
    array of shape (n,), or (n, p) for p variables

    Examples
    --------
    >>> hmle.simulate([[0, 0], [0, 1], [1, 1]], hmle.Matern(), random_state=0).shape
    (3,)
    """
    solver = solver_name(solver, cov)
    data, known = _observed(_points(X, time, cov, metric, radius), cov, noise)
    shape = (len(data) // cov.n_variables, cov.n_variables) if cov.n_variables else len(data)
    if len(data) == 0:
        return np.empty(shape)
    sampler = FieldSampler(data, cov, known, _solver_for(cov, solver, memory_limit, client, rank), tol)
    _report(sampler.jitter)
    return sampler.sample(1, as_generator(random_state)).reshape(shape)


def _solver_for(
    cov: Covariance, solver: str, memory_limit: float | str | None, client: Any, rank: int | None
) -> Callable[[np.ndarray], Solver]:
    return partial(
        make_solver, solver=solver, memory_limit=memory_limit, client=client, rank=rank, timed=is_series(cov)
    )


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


def _report(jitter: float, rounding_error: float = 0.0) -> None:
    if jitter:
        problem = f"singular in double precision, so a jitter of {jitter:.3g} was added to its diagonal"
    elif rounding_error > _ROUNDING_TO_REPORT:
        problem = f"nearly singular: rounding may move a log-likelihood by about {rounding_error:.1g}"
    else:
        return
    warn(f"The covariance matrix is {problem}. A small nugget avoids this.")
