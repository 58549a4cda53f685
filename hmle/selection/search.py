"""A greedy search, in which a model must clearly beat the simpler one before it."""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle.errors import HmleError, HmleWarning, InputError, warn
from hmle.front.targets import read_sites
from hmle.front.training import FitArguments
from hmle.gp import GaussianProcess
from hmle.inference.scout import SCORED_EXACTLY
from hmle.process import Process, posterior_of, schema_of
from hmle.runtime.progress import notify
from hmle.runtime.threads import serial_blas
from hmle.selection.folds import map_sites, matched_folds
from hmle.selection.moves import STAGES, Leader, Options, first_options, relative_cost
from hmle.selection.scores import Scores, gain_error, held_out_scores
from hmle.validation import as_positive

_ALLOWANCE = 17.0  # times the first fit, by the typical costs; real ones scatter, and 20 is the aim
_SCORING = 0.2  # of a fit's cost
_PER_FACTORISATION = 0.8  # of a plain fit's time; the rest goes to its start and its check
_PER_SWEEP = 2.5  # times that, where each has the diagonal of its inverse too
_LEAST_GAIN = 0.003  # of a score; no map shows less
_DECISIVE_BIC = 10.0
_PLAIN_TO_SEE = 0.05  # of BIC for each value: errors at close range are then smaller by a fortieth
_COLUMNS = ["options", "bic", "crps", "crps_error", "rmse", "coverage", "seconds", "outcome"]


@dataclass(frozen=True)
class Choice:
    """What `select_model` found.

    Attributes
    ----------
    best_ : GaussianProcess
        The chosen model, fitted.
    options_ : dict
        The options that the search chose for it.
    table_ : DataFrame
        A row for each candidate: its ``options`` and ``bic``; on the folds, the ``crps``, the ``rmse`` and
        the ``coverage`` of 95% intervals; the ``crps_error`` of its difference from the best before it; its
        ``seconds``; and the ``outcome``.
    """

    best_: GaussianProcess
    options_: Options
    table_: pd.DataFrame


class Tried(NamedTuple):
    options: Options
    gp: GaussianProcess
    scores: Scores
    seconds: float
    warnings: list[str]
    row: int  # of the table

    @property
    def fair_crps(self) -> float:
        """Its parameters have seen the folds, which flatters it by about their number over the values'."""
        posterior = posterior_of(self.gp)
        return self.scores.crps * (1 + posterior.report.n_parameters / posterior.data.n)

    @property
    def measure(self) -> tuple[Any, ...]:
        """Two likelihoods can be compared only if they are densities of the same things."""
        data = posterior_of(self.gp).data
        return data.n, [(model.step, model.has_zeros) for model in data.models]


def select_model(
    X: Any, y: Any, *, targets: Any = None, budget: float | None = None, **keywords: Any
) -> Choice:
    """Fit several models, and choose the one that best predicts at the distances of the targets.

    It tries transforms, observation models, trends, anisotropy, structures and ``varying``, as the values and
    each fit's diagnostics suggest. Each is judged by its CRPS on folds of the training data, and in a tie the
    simpler one stays.

    Parameters
    ----------
    X, y
        As for `GaussianProcess.fit`.
    targets : array of shape (m, d), DataFrame, GeoDataFrame or GeoSeries, optional
        The sites that will be predicted; by default a map of the data's hull.
    budget : float, optional
        Seconds. No fit is begun that is expected to pass them. By default the search takes about as much work
        as 20 plain fits, and its choice does not depend on the machine.
    **keywords
        The other arguments of `GaussianProcess.fit`, such as ``covariates``; and any options of
        `GaussianProcess`, which then hold for every candidate.

    Returns
    -------
    Choice
        With the fitted model as ``best_``, and every candidate in ``table_``.

    Examples
    --------
    >>> data = hmle.datasets.make_design("G13", n=50)
    >>> choice = hmle.select_model(data.X, np.exp(data.y), fixed={"nu": 1.5})
    >>> choice.options_
    {'transform': 'log'}
    """
    inputs = {name: keywords.pop(name) for name in FitArguments._fields[2:] if name in keywords}
    if unknown := keywords.keys() - GaussianProcess().get_params().keys():
        raise InputError(f"{min(unknown)}= is neither an argument of fit nor an option of GaussianProcess")

    def locate(gp: Process) -> np.ndarray:
        return sites_of_map(gp) if targets is None else read_sites(schema_of(gp), targets)

    return ModelSearch({"X": X, "y": y, **inputs}, keywords, locate, budget).run()


def sites_of_map(gp: Process) -> np.ndarray:
    return map_sites(gp.X_train_)


class ModelSearch:
    """`held` are the user's own options, and `locate` gives the targets as sites of the first fit."""

    def __init__(
        self,
        arguments: dict[str, Any],
        held: Options,
        locate: Callable[[Process], np.ndarray],
        budget: float | None,
    ) -> None:
        for name in ("checkpoint", "subsample"):
            if held.get(name) is not None:
                raise InputError(f"{name}= is for one model, so it cannot go with a search among several")
        self._arguments = arguments
        self._held = held
        self._budget = None if budget is None else as_positive(budget, "budget")
        self._start = time.perf_counter()
        self._rows: list[dict[str, Any]] = []
        first = {} if "likelihood" in held else first_options(arguments, arguments["y"])
        gp, said = self._fit(first)
        self._sample = posterior_of(gp).problem.sample
        self._first_cost, self._spent = self._cost(first), 1 + _SCORING
        self._first_size = _sweeps(gp)
        sites = locate(gp)
        if not len(sites):
            raise InputError("targets holds no sites")
        places = posterior_of(gp).data.frame.places
        self._folds, wanted = matched_folds(places(self._sample.sites), places(sites))
        notify(
            f"Half the targets lie within {np.median(wanted):.3g} of the data, and half the rows that are "
            f"held out within {np.median(self._folds.distances):.3g}."
        )
        self._best = self._scored(first, gp, said, self._start)
        self._record(self._best, 0.0, "the start")

    def _cost(self, options: Options) -> float:
        return relative_cost(options, len(self._sample.sites))

    def _fit(self, options: Options) -> tuple[GaussianProcess, list[str]]:
        """With its warnings, which only the chosen model will give."""
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", HmleWarning)
            gp = GaussianProcess(**self._held | options).fit(**self._arguments)
        return gp, [str(one.message) for one in said if one.category is HmleWarning]

    def _scored(self, options: Options, gp: GaussianProcess, said: list[str], start: float) -> Tried:
        with serial_blas(), np.errstate(all="ignore"):
            scores = held_out_scores(posterior_of(gp), self._sample, self._folds)
        return Tried(options, gp, scores, time.perf_counter() - start, said, len(self._rows))

    def _record(self, tried: Tried, error: float, outcome: str) -> None:
        numbers = (
            tried.gp.bic_,
            tried.scores.crps,
            error,
            tried.scores.rmse,
            tried.scores.coverage,
            tried.seconds,
        )
        self._rows.append(dict(zip(_COLUMNS, (tried.options, *numbers, outcome), strict=True)))
        notify(f"{describe(tried.options)}: CRPS {tried.scores.crps:.4g}, {outcome}")

    def _affords(self, options: Options) -> bool:
        ratio = self._cost(options) / self._cost(self._best.options)
        if self._budget is None:
            return self._spent + ratio * self._work(self._best) + _SCORING <= _ALLOWANCE
        return time.perf_counter() - self._start + ratio * self._best.seconds <= self._budget

    def _work(self, tried: Tried) -> float:
        """That of a fit over the first's: as is typical, or by its factorisations if it had to have more."""
        typical = self._cost(tried.options) / self._first_cost
        if len(tried.gp.y_train_) <= SCORED_EXACTLY:  # whose counts are mostly those of cheap slopes
            return typical
        return max(typical, _PER_FACTORISATION * _sweeps(tried.gp) / self._first_size)

    def _try(self, options: Options) -> None:
        if any(row["options"] == options for row in self._rows):
            return
        if not self._affords(options):
            self._rows.append({"options": options, "outcome": "beyond the budget"})
            return
        start = time.perf_counter()
        try:
            tried = self._scored(options, *self._fit(options), start)
        except HmleError as error:
            self._rows.append({"options": options, "outcome": f"refused: {error}"})
            return
        self._spent += self._work(tried) + _SCORING
        doubt = gain_error(tried.scores, self._best.scores, self._folds)
        outcome = _outcome(tried, self._best, doubt)
        self._record(tried, doubt, outcome)
        if outcome == "better":
            self._best = tried

    def run(self) -> Choice:
        for stage in STAGES:
            chosen = self._best.options
            own = {name: self._held[name] for name in self._held.keys() & {"likelihood"}}
            for change in stage(Leader(own | chosen, posterior_of(self._best.gp).report, self._sample)):
                if not any(name in self._held for name, value in change.items() if value):
                    self._try({name: value for name, value in (chosen | change).items() if value})
        self._rows[self._best.row]["outcome"] = "chosen"
        for message in self._best.warnings:
            warn(message)
        return Choice(self._best.gp, self._best.options, pd.DataFrame(self._rows, columns=_COLUMNS))


def _sweeps(gp: Process) -> float:
    """A measure of a fit's work that does not depend on the machine."""
    data = posterior_of(gp).data
    return gp.n_evaluations_ * data.n * (1 if data.is_gaussian else _PER_SWEEP)


def _outcome(tried: Tried, best: Tried, error: float) -> str:
    """A gain within its error is a tie, unless BIC leaves no doubt."""
    gain = best.fair_crps - tried.fair_crps
    if best.gp.converged_ and not tried.gp.converged_:
        return "not converged"
    evidence = best.gp.bic_ - tried.gp.bic_ if tried.measure == best.measure else 0.0
    is_decisive = evidence > _DECISIVE_BIC
    if gain > max(0 if is_decisive else error, _LEAST_GAIN * best.fair_crps):
        return "better"
    if gain < -error:
        return "worse"
    is_no_worse = gain > -_LEAST_GAIN * best.fair_crps
    is_plain_to_see = is_decisive and evidence > _PLAIN_TO_SEE * posterior_of(best.gp).data.n
    return "better" if is_no_worse and is_plain_to_see else "a tie"


def describe(options: Mapping[str, Any]) -> str:
    """As keywords."""
    return ", ".join(f"{name}={value!r}" for name, value in options.items()) or "the plain model"
