"""Scores of predictions against measured values, and of a fitted covariance against the true one."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hmle.covariance import EARTH_RADIUS, Covariance, check_covariance, embed
from hmle.covariance.kernel import fill, pack
from hmle.errors import InputError, NumericalError, warn
from hmle.geometry.cluster_tree import cluster_tree
from hmle.runtime.memory import headroom
from hmle.runtime.progress import progress
from hmle.runtime.room import make_room
from hmle.runtime.threads import parallel_map, spans, thread_count
from hmle.solvers import DEFAULT_TOL, Factorization, make_solver
from hmle.solvers.capabilities import capabilities
from hmle.validation import as_finite, as_noise, as_number

__all__ = [
    "Efficiency",
    "class_scores",
    "count_scores",
    "coverage",
    "crps",
    "interval_score",
    "mae",
    "mloe_mmom",
    "rmse",
    "scores",
]

_Model = tuple[Covariance, Factorization]

_SITES = 84  # at a time
_WORKSPACE = 1.5e9  # bytes that the threads may hold in order to take a chunk of sites each
_SMALL = 20_000  # up to this many points, a far tighter tolerance costs only seconds


def rmse(y: ArrayLike, mean: ArrayLike) -> float:
    """The root mean squared error.

    Parameters
    ----------
    y, mean : arrays of shape (m,)
        The measured values and their predictions.

    Returns
    -------
    float

    Examples
    --------
    >>> rmse([1, 2], [2, 9])
    5.0
    """
    return float(np.sqrt(np.square(_errors(y, mean)).mean()))


def mae(y: ArrayLike, mean: ArrayLike) -> float:
    """The mean absolute error.

    Parameters
    ----------
    y, mean : arrays of shape (m,)
        The measured values and their predictions.

    Returns
    -------
    float

    Examples
    --------
    >>> mae([1, 2], [2, 9])
    4.0
    """
    return float(np.abs(_errors(y, mean)).mean())


def crps(y: ArrayLike, mean: ArrayLike, std: ArrayLike) -> float:
    """The mean continuous ranked probability score of normal forecasts; lower is better.

    With z = (y − mean)/std, it is std · (z (2Φ(z) − 1) + 2φ(z) − 1/√π), and the absolute error where std is 0
    (Gneiting and Raftery, 2007).

    Parameters
    ----------
    y, mean, std
        As for `scores`.

    Returns
    -------
    float
        In the units of y.

    Examples
    --------
    >>> round(crps([0], [0], 1), 4)  # (√2 − 1)/√π
    0.2337
    """
    errors, spread = _errors_and_spread(y, mean, std)
    with np.errstate(over="ignore"):
        z = np.divide(errors, spread, out=np.full(len(errors), np.inf), where=spread > 0)
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return float((errors * special.erf(z / np.sqrt(2)) + spread * (2 * density - 1 / np.sqrt(np.pi))).mean())


def interval_score(y: ArrayLike, mean: ArrayLike, std: ArrayLike, *, level: float = 0.95) -> float:
    """The mean width of the central normal intervals, plus 2/(1 − level) times the mean miss.

    Parameters
    ----------
    y, mean, std, level
        As for `scores`.

    Returns
    -------
    float
        In the units of y; lower is better.

    Examples
    --------
    >>> round(interval_score([0], [0], 1), 2)
    3.92
    """
    errors, spread = _errors_and_spread(y, mean, std)
    half = _half_width(level) * spread
    return float((2 * half + 2 / (1 - level) * np.maximum(errors - half, 0)).mean())


def coverage(y: ArrayLike, mean: ArrayLike, std: ArrayLike, *, level: float = 0.95) -> float:
    """The share of the values that lie in the central normal intervals.

    Parameters
    ----------
    y, mean, std, level
        As for `scores`.

    Returns
    -------
    float

    Examples
    --------
    >>> coverage([1, 3], [0, 0], 1)
    0.5
    """
    errors, spread = _errors_and_spread(y, mean, std)
    return float((errors <= _half_width(level) * spread).mean())


def scores(
    y: ArrayLike, mean: ArrayLike, std: ArrayLike | None = None, *, level: float = 0.95
) -> dict[str, float]:
    """Every score of normal forecasts.

    Parameters
    ----------
    y, mean : arrays of shape (m,)
        The measured values and their predictions.
    std : float or array of shape (m,), optional
        The predictions' standard deviations, with the noise of a measurement.
    level : float
        The probability of the central intervals.

    Returns
    -------
    dict
        ``rmse`` and ``mae``; with `std` also ``crps``, ``interval_score`` and ``coverage``.

    Examples
    --------
    >>> scores([1, 2], [2, 9])
    {'rmse': 5.0, 'mae': 4.0}
    """
    result = {"rmse": rmse(y, mean), "mae": mae(y, mean)}
    if std is not None:
        result["crps"] = crps(y, mean, std)
        result["interval_score"] = interval_score(y, mean, std, level=level)
        result["coverage"] = coverage(y, mean, std, level=level)
    return result


def count_scores(y: ArrayLike, mean: ArrayLike) -> dict[str, float]:
    """RMSE, MAE and the mean Poisson deviance, 2·(y·ln(y/mean) − y + mean), of predicted counts.

    Parameters
    ----------
    y, mean : arrays of shape (m,)
        The counts and their predicted means. A mean of 0 for a count above 0 gives an infinite deviance.

    Returns
    -------
    dict

    Examples
    --------
    >>> count_scores([0], [1.5])["deviance"]
    3.0
    """
    result = scores(y, mean)
    return result | {
        "deviance": float(2 * special.kl_div(_vector(y, "y"), np.maximum(_vector(mean, "mean"), 0)).mean())
    }


def class_scores(y: ArrayLike, probability: ArrayLike, trials: ArrayLike = 1) -> dict[str, float]:
    """Brier's score and the log loss for each trial, which are both proper; lower is better.

    Parameters
    ----------
    y : array of shape (m,)
        The successes.
    probability : array of shape (m,)
        Of a success.
    trials : int or array of shape (m,)

    Returns
    -------
    dict

    Examples
    --------
    >>> class_scores([1, 0], [0.5, 0.5])["brier"]
    0.25
    """
    _errors(y, probability)
    wins, chance = _vector(y, "y"), _vector(probability, "probability")
    losses = _vector(trials, "trials") - wins
    if min(wins.min(), losses.min()) < 0 or not -1e-9 <= chance.min() <= chance.max() <= 1 + 1e-9:
        raise InputError("successes must lie between 0 and the trials, and probabilities between 0 and 1")
    chance, total = np.clip(chance, 0, 1), (wins + losses).sum()
    brier, loss = (
        wins * (1 - chance) ** 2 + losses * chance**2,
        -special.xlogy(wins, chance) - special.xlogy(losses, 1 - chance),
    )
    return {"brier": float(brier.sum() / total), "log_loss": float(loss.sum() / total)}


def _vector(values: ArrayLike, name: str) -> np.ndarray:
    array = as_finite(values, name)
    if array.shape[1:] not in ((), (1,)):
        raise InputError(f"{name} must hold one value for each site, not have shape {array.shape}")
    return array.ravel()


def _errors(y: ArrayLike, mean: ArrayLike) -> np.ndarray:
    truth, predicted = _vector(y, "y"), _vector(mean, "mean")
    if len(truth) != len(predicted):
        raise InputError(f"the lengths differ: {len(predicted):,} predictions for {len(truth):,} true values")
    if len(truth) == 0:
        raise InputError("there are no values to score")
    return np.abs(truth - predicted)


def _errors_and_spread(y: ArrayLike, mean: ArrayLike, std: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    errors, spread = _errors(y, mean), _vector(std, "std")
    if np.ndim(std) and len(spread) != len(errors):
        raise InputError(f"the lengths differ: {len(spread):,} values of std for {len(errors):,} predictions")
    if (spread < 0).any():
        raise InputError(f"std cannot be negative, but row {spread.argmin()} holds {spread.min():g}")
    return errors, spread


def _half_width(level: float) -> float:
    if not 0 < as_number(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level:g}")
    return float(special.ndtri((1 + level) / 2))


class Efficiency(NamedTuple):
    """What kriging with a fitted covariance loses against kriging with the true one.

    Attributes
    ----------
    mloe, mmom : float
        See `mloe_mmom`.
    """

    mloe: float
    mmom: float


def mloe_mmom(
    X: ArrayLike,
    X_new: ArrayLike,
    true_cov: Covariance,
    fitted_cov: Covariance,
    include_noise: bool = True,
    *,
    metric: str = "euclidean",
    radius: float = EARTH_RADIUS,
    noise: ArrayLike | None = None,
    solver: str = "auto",
    tol: float | None = None,
    rank: int | None = None,
    memory_limit: float | str | None = None,
    client: Any = None,
) -> Efficiency:
    """The mean loss of efficiency and the mean misspecification of the mean squared error.

    With e_t and e_a the errors of simple kriging with the true and the fitted covariance, and E_t and E_a
    expectations under each, MLOE is the mean over the new sites of E_t[e_a²]/E_t[e_t²] − 1, and MMOM that
    of E_a[e_a²]/E_t[e_a²] − 1.

    Parameters
    ----------
    X, X_new : arrays of shape (n, d) and (m, d)
        The sites of the data and of the predictions.
    true_cov, fitted_cov : Structure or Nested
    include_noise : bool
        Predict a new observation, nugget included, as the competition's rules do. If false, predict the
        field, as ExaGeoStat does.
    metric, radius, noise, solver, tol, rank, memory_limit, client
        As for `hmle.factorize`.

    Returns
    -------
    mloe, mmom : float

    Examples
    --------
    >>> np.round(mloe_mmom([[0.0]], [[1.0]], hmle.Matern(1.0), hmle.Matern(2.0)), 6)  # a wrong variance
    array([0., 1.])
    """
    points, sites = embed(X, metric, radius), embed(X_new, metric, radius)
    for cov in (true_cov, fitted_cov):
        check_covariance(cov)
        capabilities(solver).check(cov)
    known = as_noise(noise, len(points))
    _check_sites(points, sites, noiseless=true_cov.nugget == 0 and (known is None or not known.any()))
    order = cluster_tree(points, 64).order  # solves are faster with neighbours close in memory
    points, known = points[order], None if known is None else known[order]
    if tol is None:
        tol = DEFAULT_TOL / 1000 if len(points) <= _SMALL else DEFAULT_TOL
    engine = make_solver(points, solver, memory_limit=memory_limit, client=client, rank=rank)
    true = _factorize(engine, true_cov, known, tol, "true")
    if fitted_cov == true_cov:
        return Efficiency(0.0, 0.0)
    fitted = _factorize(engine, fitted_cov, known, tol, "fitted")

    models = (true_cov, true), (fitted_cov, fitted)
    make_room(16 * _SITES * len(points), memory_limit)
    workspace = min(_WORKSPACE, headroom(memory_limit)) if client is None else 0
    explained, believed, excess = _kriging_variances(points, sites, *models, workspace)
    best = true_cov.variance + include_noise * true_cov.nugget - explained
    claimed = fitted_cov.variance + include_noise * fitted_cov.nugget - believed
    if best.min() < 1e-14 * true_cov.variance:
        raise NumericalError(
            f"the true kriging variance in row {best.argmin()} of X_new is lost in rounding, so MLOE has no "
            "value there; leave out sites so close to the data"
        )
    return Efficiency(float((excess / best).mean()), float((claimed / (best + excess)).mean() - 1))


def _kriging_variances(
    points: np.ndarray, sites: np.ndarray, true: _Model, fitted: _Model, workspace: float
) -> np.ndarray:
    """For each site: the variance that each model says it explains, and the fitted one's excess error."""
    n, packed, result = len(points), pack(points), np.empty((3, len(sites)))
    parts = spans(len(sites), _SITES)
    lanes = thread_count() if 16 * _SITES * n * thread_count() < workspace else 1

    def whiten(model: _Model, part: slice, space: np.ndarray) -> np.ndarray:
        covariances = space[: n * len(sites[part])].reshape(n, -1)
        fill(model[0].kernel(points.shape[1]), packed, pack(sites[part]), covariances)
        return model[1].whiten(covariances, overwrite=True)

    def run(lane: int) -> None:
        spaces = np.empty((2, n * _SITES))  # reused, as fresh memory costs page faults
        for part in parts[lane::lanes]:
            best, white = whiten(true, part, spaces[0]), whiten(fitted, part, spaces[1])
            result[:2, part] = _squares(best), _squares(white)
            weights = fitted[1].whiten(white, transpose=True, overwrite=True)
            # With K_t = G Gᵀ, the excess is |Gᵀ(w − w_t)|², which cannot cancel or be negative.
            best -= true[1].colour(weights, transpose=True, overwrite=True)
            result[2, part] = _squares(best)
            advance()

    with progress("MLOE and MMOM", len(parts)) as advance:
        parallel_map(run, range(min(lanes, len(parts))))
    return result


def _squares(columns: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", columns, columns)


def _factorize(engine: Any, cov: Covariance, noise: ArrayLike | None, tol: float, role: str) -> Factorization:
    factorization = engine.factorize(cov, noise=noise, tol=tol)
    if factorization.jitter:
        warn(
            f"The {role} covariance matrix is singular in double precision, so the scores are those of a "
            f"nugget larger by {factorization.jitter:.3g}."
        )
    return factorization


def _check_sites(points: np.ndarray, sites: np.ndarray, noiseless: bool) -> None:
    from scipy.spatial import KDTree

    if len(points) == 0 or len(sites) == 0:
        raise InputError(f"{'X_new' if len(points) else 'X'} holds no sites")
    if points.shape[1] != sites.shape[1]:
        raise InputError(f"X has {points.shape[1]} dimensions but X_new has {sites.shape[1]}")
    if noiseless and (known := np.flatnonzero(KDTree(points).query(sites)[0] == 0)).size:
        raise InputError(
            f"row {known[0]} of X_new is also a site of the data, where a true model without a nugget has no "
            "error and MLOE no value; leave such sites out"
        )
