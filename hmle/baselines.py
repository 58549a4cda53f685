"""The machine-learning baselines of Litvinenko, Kriemann and Berikov (2021), and a comparison with them.

The defaults are the published winners. With ``tune=True``, ``fit`` picks the setting with the lowest RMSE on
random 9:1 splits. Each model sees the Cartesian points of its metric, so the sphere has no seam.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted

from hmle import metrics
from hmle.covariance import embed
from hmle.covariance.coregional import term_values
from hmle.errors import InputError
from hmle.io.frames import as_table
from hmle.io.schema import match_covariates
from hmle.runtime.progress import notify
from hmle.runtime.threads import serial_blas, thread_count

if TYPE_CHECKING:
    from hmle.gp import GaussianProcess
from hmle.validation import (
    as_finite,
    as_generator,
    as_noise,
    as_number,
    as_table_of_values,
    as_times,
    as_values,
    variable_names,
)

__all__ = ["BASELINES", "NearestNeighbors", "NeuralNetwork", "RandomForest", "compare", "holdout"]

Setting = dict[str, int]
Trials = Iterator[tuple[Setting, np.ndarray]]

_VALIDATION_POINTS = 10_000
_NEW_VALUE = {"return_std": True, "include_noise": True}


def _column_names(covariates: Any) -> list[str]:
    names = list(getattr(covariates, "columns", ()))
    return names if all(isinstance(name, str) for name in names) else []


class _Baseline(RegressorMixin, BaseEstimator):
    """Fitting, tuning and scaling. After ``fit``, ``setting_`` holds the values that are in use."""

    metric: str
    tune: bool
    random_state: Any
    _tuned: tuple[str, ...]  # the options that tuning chooses
    _splits: int
    _tuning_points: int | None = None
    _takes_covariates = True

    def fit(
        self, X: ArrayLike, y: ArrayLike, covariates: ArrayLike | None = None, time: Any = None
    ) -> "_Baseline":
        """Tune the model if it is to be tuned, and fit it.

        Parameters
        ----------
        X : array of shape (n, d)
        y : array of shape (n,)
        covariates : array or DataFrame, optional
        time : array of shape (n,), optional
            One more input, scaled by its own spread.

        Returns
        -------
        self
            With the values that are in use as ``setting_``.

        Examples
        --------
        >>> NearestNeighbors(k=1).fit([[0.0], [1.0]], [5.0, 7.0]).setting_
        {'k': 1}
        """
        for name, value in self.get_params().items():
            counted = name not in ("metric", "tune", "random_state")
            if counted and (not isinstance(value, int | np.integer) or value < 1):
                raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
        self._names = _column_names(covariates)
        raw, d = self._raw_features(X, covariates, time)
        values = as_values(y, len(raw))
        if len(values) < 2:
            raise InputError(f"a baseline needs at least 2 sites, not {len(values)}")
        self._centre, spread = raw.mean(axis=0), raw.std(axis=0)
        spread[:d] = spread[:d].max()  # one scale for all the axes keeps the metric
        self._spread = np.where(spread > 0, spread, 1)
        self._mean, self._std = values.mean(), values.std() or 1.0
        features, targets = (raw - self._centre) / self._spread, (values - self._mean) / self._std
        random = as_generator(self.random_state)
        self._seed = int(random.integers(2**31))
        given = {name: getattr(self, name) for name in self._tuned}
        self.setting_ = self._best_setting(features, targets, random) if self.tune else given
        self.model_ = self._train(features, targets, **self.setting_)
        return self

    def predict(self, X: ArrayLike, covariates: ArrayLike | None = None, time: Any = None) -> np.ndarray:
        """The predicted values at the sites X.

        Parameters
        ----------
        X, covariates, time
            As for `fit`.

        Returns
        -------
        array of shape (m,)

        Examples
        --------
        >>> NearestNeighbors(k=1).fit([[0.0], [1.0]], [5.0, 7.0]).predict([[0.9]])
        array([7.])
        """
        check_is_fitted(self)
        raw = self._raw_features(X, covariates, time)[0]
        if raw.shape[1] != len(self._centre):
            raise InputError(
                f"there are {raw.shape[1]} coordinates and covariates; the fit had {len(self._centre)}"
            )
        return self._mean + self._std * self.model_.predict((raw - self._centre) / self._spread)

    def _raw_features(self, X: ArrayLike, covariates: ArrayLike | None, time: Any) -> tuple[np.ndarray, int]:
        points = embed(X, self.metric)
        d, points = (
            points.shape[1],
            points if time is None else np.column_stack([points, as_times(time, len(points))]),
        )
        if covariates is None or not self._takes_covariates:
            return points, d
        if self._names and _column_names(covariates):
            table = as_table(covariates, "covariates")
            covariates = np.column_stack([table.parse(name) for name in match_covariates(table, self._names)])
        extra = as_finite(covariates, "covariates")
        if extra.shape[:1] != (len(points),):
            raise InputError(f"covariates has shape {extra.shape}, but there are {len(points)} sites")
        return np.column_stack([points, extra]), d

    def _best_setting(self, X: np.ndarray, y: np.ndarray, random: np.random.Generator) -> Setting:
        totals: dict[tuple[tuple[str, int], ...], float] = {}
        for _ in range(self._splits):
            rows = random.permutation(len(y))[: self._tuning_points]
            held, train = np.split(rows, [max(1, len(rows) // 10)])
            held = held[:_VALIDATION_POINTS]
            for setting, predicted in self._trials(X[train], y[train], X[held]):
                key = tuple(setting.items())
                totals[key] = totals.get(key, 0.0) + metrics.rmse(y[held], predicted)
        best = min(totals, key=totals.__getitem__)
        return dict(best)

    def _train(self, X: np.ndarray, y: np.ndarray, **setting: int) -> Any:
        raise NotImplementedError

    def _trials(self, X: np.ndarray, y: np.ndarray, X_held: np.ndarray) -> Trials:
        """Each candidate setting, with its predictions."""
        raise NotImplementedError


class NearestNeighbors(_Baseline):
    """The mean of the k nearest values. Covariates are not used.

    Parameters
    ----------
    k : int
    metric : {"euclidean", "sphere"}
    tune : bool
        Choose k from 1 to 20, by the RMSE on random 9:1 splits.
    random_state : int or numpy.random.Generator

    Examples
    --------
    >>> NearestNeighbors(k=2).fit([[0.0], [1.0], [9.0]], [5.0, 7.0, 0.0]).predict([[0.3]]).round(6)
    array([6.])
    """

    _tuned, _splits, _takes_covariates = ("k",), 5, False

    def __init__(
        self, *, k: int = 3, metric: str = "euclidean", tune: bool = False, random_state: Any = 0
    ) -> None:
        self.k, self.metric, self.tune, self.random_state = k, metric, tune, random_state

    def _train(self, X: np.ndarray, y: np.ndarray, **setting: int) -> Any:
        return KNeighborsRegressor(min(setting["k"], len(y)), n_jobs=thread_count()).fit(X, y)

    def _trials(self, X: np.ndarray, y: np.ndarray, X_held: np.ndarray) -> Trials:
        sums = y[self._train(X, y, k=20).kneighbors(X_held, return_distance=False)].cumsum(axis=1)
        for k, total in enumerate(sums.T, 1):
            yield {"k": k}, total / k


class RandomForest(_Baseline):
    """A random forest on the coordinates and any covariates.

    Parameters
    ----------
    trees : int
    metric : {"euclidean", "sphere"}
    tune : bool
        Choose from 100 to 150 trees in steps of 10, on at most 10,000 points.
    random_state : int or numpy.random.Generator

    Examples
    --------
    >>> data = hmle.datasets.make_design("G13", n=200)
    >>> mean = RandomForest(trees=20).fit(data.X, data.y).predict(data.X_test)
    """

    _tuned, _splits, _tuning_points = ("trees",), 3, 10_000

    def __init__(
        self, *, trees: int = 120, metric: str = "euclidean", tune: bool = False, random_state: Any = 0
    ) -> None:
        self.trees, self.metric, self.tune, self.random_state = trees, metric, tune, random_state

    def _train(self, X: np.ndarray, y: np.ndarray, **setting: int) -> Any:
        forest = RandomForestRegressor(setting["trees"], n_jobs=thread_count(), random_state=self._seed)
        return forest.fit(X, y).set_params(n_jobs=1)  # threads would add up the trees in any order

    def _trials(self, X: np.ndarray, y: np.ndarray, X_held: np.ndarray) -> Trials:
        sums = np.cumsum([tree.predict(X_held) for tree in self._train(X, y, trees=150)], axis=0)
        for trees in range(100, 151, 10):
            yield {"trees": trees}, sums[trees - 1] / trees


class NeuralNetwork(_Baseline):
    """A fully connected tanh network, trained by Adam.

    Parameters
    ----------
    layers, units, epochs, batch_size : int
    metric : {"euclidean", "sphere"}
    tune : bool
        Choose from 3, 5, 7 and 10 hidden layers of 50 and 100 units, on one split of at most 2,000 points.
    random_state : int or numpy.random.Generator

    Examples
    --------
    >>> data = hmle.datasets.make_design("G13", n=200)
    >>> mean = NeuralNetwork(layers=2, epochs=20).fit(data.X, data.y).predict(data.X_test)
    """

    _tuned, _splits, _tuning_points = ("layers", "units"), 1, 2_000

    def __init__(
        self,
        *,
        layers: int = 7,
        units: int = 100,
        epochs: int = 500,
        batch_size: int = 10_000,
        metric: str = "euclidean",
        tune: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.layers, self.units, self.epochs, self.batch_size = layers, units, epochs, batch_size
        self.metric, self.tune, self.random_state = metric, tune, random_state

    def _train(self, X: np.ndarray, y: np.ndarray, **setting: int) -> Any:
        network = MLPRegressor(
            hidden_layer_sizes=(setting["units"],) * setting["layers"],
            activation="tanh",
            batch_size=min(self.batch_size, len(y)),
            max_iter=self.epochs,
            n_iter_no_change=self.epochs,
            random_state=self._seed,
        )
        with warnings.catch_warnings(), serial_blas():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the number of epochs is fixed
            network.fit(X.astype(np.float32), y.astype(np.float32))
        if network.n_iter_ < self.epochs:  # scikit-learn swallows Ctrl-C
            raise KeyboardInterrupt
        return network

    def _trials(self, X: np.ndarray, y: np.ndarray, X_held: np.ndarray) -> Trials:
        for setting in (
            {"layers": layers, "units": units} for layers in (3, 5, 7, 10) for units in (50, 100)
        ):
            yield setting, self._train(X, y, **setting).predict(X_held)


BASELINES = {"knn": NearestNeighbors, "forest": RandomForest, "network": NeuralNetwork}


def holdout(
    X: ArrayLike,
    fraction: float = 0.1,
    *,
    blocks: int | None = None,
    metric: str = "euclidean",
    random_state: Any = 0,
    by: str = "rows",
    time: Any = None,
) -> np.ndarray:
    """Choose rows to test on.

    Parameters
    ----------
    X : array of shape (n, d)
    fraction : float
        About this share of the rows is chosen.
    blocks : int, optional
        Choose random cubes, this many of which span the longest side, and not single points.
    metric : {"euclidean", "sphere"}
    random_state : int or numpy.random.Generator
    by : {"rows", "stations", "times"}
        With "stations", rows at one place stay together. "times" takes the last of the times.
    time : array of shape (n,), optional

    Returns
    -------
    array of bool, of shape (n,)

    Examples
    --------
    >>> holdout(np.zeros((4, 2)), 0.25, by="times", time=[1, 4, 2, 3])
    array([False,  True, False, False])
    """
    points, random = embed(X, metric), as_generator(random_state)
    if not 0 < as_number(fraction, "fraction") < 1:
        raise InputError(f"the fraction to hold out must lie between 0 and 1, not {fraction:g}")
    if blocks is not None and (not isinstance(blocks, int | np.integer) or blocks < 2):
        raise InputError(f"blocks must be a whole number of at least 2, not {blocks!r}")
    if by not in ("rows", "stations", "times") or (by == "times" and (time is None or blocks)):
        raise InputError("hold out by rows, by stations, or by times, which needs time= and takes no blocks")
    keys = points if by != "times" else -as_times(time, len(points))
    group = (
        np.arange(len(points)) if by == "rows" else np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    )
    if blocks is not None and len(points):
        shares = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
        cells = np.minimum(shares * blocks, blocks - 1).astype(int)
        group = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    sizes = np.bincount(group)
    if len(sizes) < 2:
        raise InputError(
            f"there are too few distinct {'times' if by == 'times' else 'sites'} to hold some out"
        )
    order = np.arange(len(sizes)) if by == "times" else random.permutation(len(sizes))
    last = np.abs(sizes[order].cumsum()[:-1] - fraction * len(points)).argmin()
    return np.isin(group, order[: last + 1])


def compare(
    models: Mapping[str, Any],
    X: ArrayLike,
    y: ArrayLike,
    X_test: ArrayLike,
    y_test: ArrayLike,
    *,
    covariates: ArrayLike | None = None,
    test_covariates: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    test_noise: ArrayLike | None = None,
    time: Any = None,
    test_time: Any = None,
    likelihood: str | Sequence[str] = "gaussian",
    sides: Mapping[str, Any] | None = None,
    test_sides: Mapping[str, Any] | None = None,
) -> list[dict[str, Any]]:
    """Fit a copy of each named model, and score it on the test data.

    Only a Gaussian process uses the known noise, and has probabilistic scores. It fits several variables
    together, and a baseline each on its own.

    Parameters
    ----------
    models : mapping of str to estimator
    X, y, covariates, noise, time
        The training data, as for `hmle.GaussianProcess.fit`.
    X_test, y_test, test_covariates, test_noise, test_time
        The test data.
    likelihood : str, or one for each variable
        For counts or successes, the scores are those that suit them, and a Gaussian process adds its
        ``log_score``: minus the mean log density. Baselines learn rates or shares.
    sides, test_sides : dict, optional
        Any ``exposure``, ``trials`` or ``censored``. Baselines take a censored value for its limit.

    Returns
    -------
    list of dict
        A row for each ``method``, and for each ``variable`` that has test values, with the entries of
        `hmle.metrics.scores`, ``fit_seconds``, ``predict_seconds`` and ``setting``.

    Examples
    --------
    >>> data = hmle.datasets.make_design("G5", n=200)
    >>> gp, knn = compare({"gp": hmle.GaussianProcess(), "knn": NearestNeighbors()}, *data[:4])
    >>> gp["rmse"] < knn["rmse"]
    True
    """
    from hmle.gp import GaussianProcess
    from hmle.inference.options import observation_models

    p = np.shape(y)[1] if np.ndim(y) == 2 and np.shape(y)[1] > 1 else 0
    truth = as_table_of_values(y_test, len(as_finite(X_test, "X_test")), p, "y_test")
    extra, names, rows = (
        as_noise(0.0 if test_noise is None else test_noise, len(truth), p),
        variable_names(y, p),
        [],
    )
    scored = [k for k in range(p) if not np.isnan(truth[:, k]).all()]
    known, new = _given(covariates=covariates, time=time), _given(covariates=test_covariates, time=test_time)
    kinds = observation_models(likelihood, p)
    is_response = bool(sides or test_sides) or not all(kind.has_noise for kind in kinds)
    for name, template in models.items():
        notify(f"Fitting {name}")
        if is_response:
            train, test = Part(X, y, known, sides or {}), Part(X_test, truth, new, test_sides or {})
            for k, row in _response_rows(template, kinds, noise, train, test).items():
                rows.append({"method": name, **({"variable": names[k]} if p else {}), **row})
            continue
        if isinstance(template, GaussianProcess):
            model, (mean, std), times = _timed(
                template, X, y, known | {"noise": noise}, X_test, new | _NEW_VALUE
            )
            about, std = times | {"setting": _parameters(model)}, np.sqrt(std**2 + extra)
            if not p:
                rows.append({"method": name, **metrics.scores(truth, mean, std), **about})
            rows += [
                _variable_row(name, names[k], truth[:, k], mean[:, k], std[:, k]) | about for k in scored
            ]
        elif not p:
            model, mean, times = _timed(template, X, y, known, X_test, new)
            rows.append(
                {
                    "method": name,
                    **metrics.scores(truth, mean),
                    **times,
                    "setting": getattr(model, "setting_", {}),
                }
            )
        for k in () if isinstance(template, GaussianProcess) else scored:
            own = ~np.isnan(values := as_finite(y, "y", gaps=True)[:, k])
            some = {key: _safe_indexing(column, own) for key, column in known.items()}
            model, mean, times = _timed(template, _safe_indexing(X, own), values[own], some, X_test, new)
            rows.append(
                _variable_row(name, names[k], truth[:, k], mean)
                | times
                | {"setting": getattr(model, "setting_", {})}
            )
    return rows


class Part(NamedTuple):
    """The training or the test data."""

    X: Any
    y: Any
    keywords: Mapping[str, Any]  # any covariates and times
    sides: Mapping[str, Any]

    def table(self, keyword: str, usual: float) -> np.ndarray:
        """One of the `sides`, with a column for each variable."""
        given, shape = np.asarray(self.sides.get(keyword, usual), float), self.values.shape
        return np.broadcast_to(given.reshape(len(given), -1) if given.ndim else given, shape)

    @property
    def values(self) -> np.ndarray:
        values = as_finite(self.y, "y", gaps=np.ndim(self.y) > 1)
        return values.reshape(len(values), -1)


def _response_rows(
    template: Any, kinds: Sequence[Any], noise: Any, train: Part, test: Part
) -> dict[int, dict[str, Any]]:
    """The scores of each variable that has test values, where any is of counts or is censored."""
    scored = np.flatnonzero(~np.isnan(test.values).all(axis=0)).tolist()
    if not hasattr(template, "predict_log_density"):
        return {k: _baseline_row(template, kinds[k], k, train, test) for k in scored}
    known = {**train.keywords, **train.sides, "noise": noise}
    model, rates, times = _timed(template, train.X, train.y, known, test.X, test.keywords)
    rates = rates.reshape(test.values.shape)
    logs = model.predict_log_density(test.X, test.y, **test.keywords, **test.sides).reshape(rates.shape)
    rows = {}
    for k in scored:
        scores = _response_scores(kinds[k], k, rates[:, k], test) | {
            "log_score": -float(np.nanmean(logs[:, k]))
        }
        rows[k] = scores | times | {"setting": _parameters(model)}
    return rows


def _baseline_row(template: Any, kind: Any, variable: int, train: Part, test: Part) -> dict[str, Any]:
    rates = train.values[:, variable] / train.table(kind.effort_keyword, 1.0)[:, variable]
    own = ~np.isnan(rates)
    known = {key: _safe_indexing(column, own) for key, column in train.keywords.items()}
    X = _safe_indexing(train.X, own)
    model, predicted, times = _timed(template, X, rates[own], known, test.X, test.keywords)
    scores = _response_scores(kind, variable, predicted, test)
    return scores | times | {"setting": getattr(model, "setting_", {})}


def _response_scores(kind: Any, variable: int, rates: np.ndarray, test: Part) -> dict[str, float]:
    own = ~np.isnan(test.values[:, variable])
    truth, rates = test.values[own, variable], rates[own]
    effort = test.table(kind.effort_keyword, 1.0)[own, variable]
    # A prediction beyond a value's limit is no error.
    is_beyond = test.table("censored", 0.0)[own, variable] * (rates * effort - truth) > 0
    rates = np.where(is_beyond, truth / effort, rates)
    if kind.effort_keyword == "trials":
        return metrics.class_scores(truth, np.clip(rates, 0, 1), effort)
    if kind.step:
        return metrics.count_scores(truth, rates * effort)
    return metrics.scores(truth, rates)


def _given(**keywords: Any) -> dict[str, Any]:
    return {key: value for key, value in keywords.items() if value is not None}


def _timed(
    template: Any, X: Any, y: Any, known: Any, X_test: Any, new: Any
) -> tuple[Any, Any, dict[str, Any]]:
    model, start = clone(template), perf_counter()
    model.fit(X, y, **known)
    fitted = perf_counter()
    predicted = model.predict(X_test, **new)
    return model, predicted, {"fit_seconds": fitted - start, "predict_seconds": perf_counter() - fitted}


def _variable_row(method: str, variable: str, truth: np.ndarray, *predicted: np.ndarray) -> dict[str, Any]:
    known = ~np.isnan(truth)
    return {
        "method": method,
        "variable": variable,
        **metrics.scores(truth[known], *(one[known] for one in predicted)),
    }


def _parameters(gp: "GaussianProcess") -> dict[str, Any]:
    terms = gp.covariance_.components
    return {
        name + f"_{number}" * (len(terms) > 1): value
        for number, term in enumerate(terms, 1)
        for name, value in term_values(term).items()
        if name != "nugget" and (name not in ("angle", "ratio") or term.ratio != 1)
    } | {"nugget": np.asarray(gp.covariance_.nugget).tolist()}
