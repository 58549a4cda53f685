"""The heights of surfaces of variance, as a penalty whose strength the data choose.

The heights of each level of each surface have a normal prior. Its variance maximises Laplace's approximation
of the evidence (MacKay, 1992).
"""

import numpy as np

from hmle.inference.chart import Chart
from hmle.inference.gradient import Gradient
from hmle.inference.latent import LatentModel
from hmle.inference.penalty import Penalty
from hmle.inference.surface_slopes import surface_information
from hmle.inference.vecchia import Vecchia
from hmle.linalg.cholesky import NotPositiveDefinite, cholesky, inverse_diagonal, solve_factored
from hmle.models.surfaces import Surfaces, spread_out, varying_terms
from hmle.optimize.quadratic import with_diagonal

_ANCHORS = 2500  # places at which a step's length is measured: several to the finest bump
_FIRST_SPREAD = 0.3  # of a bump's height: a variance that changes by a third
_LEAST_SPREAD = 1e-4  # as good as flat
_MOST_SPREAD = 2.0  # a few bumps can then span a thousandfold
_REVIVED_SPREAD = 0.003  # From the least, it would take too many steps to grow again.
_LONGEST_STEP = 1.5  # in a log variance, beyond which a quadratic model is no guide
_TUNING_STEPS = 30
_TUNED = 0.02  # a change of the log spreads that hardly moves the fit
_AT_REST = 0.1  # and one that is well within their own uncertainty
_IDLE_GAIN = 0.5  # of the log evidence, which does not tell two priors apart


def flat_surfaces(model: LatentModel) -> Surfaces:
    """One for each term and variable. Axes with a length of their own may have any units."""
    data = model.data
    stretch = np.ones(data.frame.d)
    if model.parameters.per_axis:
        stretch = 1 / np.where(data.sides > 0, data.sides, 1)
    return Surfaces.flat(data.places, stretch, len(model.terms.loadings) * len(data.models))


class SurfacePrior(Penalty):
    """Its coefficients are the heights of each surface that varies, one surface after another."""

    def __init__(self, model: LatentModel) -> None:
        assert model.surfaces
        self._surfaces = surfaces = model.surfaces
        self._terms = varying_terms(model.kinds, len(model.terms.loadings))
        p = len(model.data.models)
        self._columns = [term * p + variable for term in self._terms for variable in range(p)]
        anchors = spread_out(model.data.places * surfaces.stretch, _ANCHORS)[0]
        self._at_anchors = surfaces.bumps(anchors / surfaces.stretch)
        levels = np.unique(surfaces.widths, return_inverse=True)[1]
        self._groups = np.add.outer(np.arange(len(self._columns)) * (levels.max() + 1), levels).ravel()
        self._spreads = np.full(self._groups.max() + 1, _FIRST_SPREAD)
        self.is_tuned = surfaces.spreads is None
        if surfaces.spreads is not None:
            self._spreads[self._groups] = self._flattened(surfaces.spreads)

    def _flattened(self, table: np.ndarray) -> np.ndarray:
        return table[:, self._columns].T.ravel()

    def _table(self, flat: np.ndarray) -> np.ndarray:
        table = np.zeros(self._surfaces.heights.shape)
        table[:, self._columns] = flat.reshape(len(self._columns), -1).T
        return table

    @property
    def start(self) -> np.ndarray:
        """The heights of the surfaces that it was given."""
        return self._flattened(self._surfaces.heights)

    @property
    def precisions(self) -> np.ndarray:
        return self._spreads[self._groups] ** -2

    def loaded(self, chart: Chart, coefficients: np.ndarray) -> Chart:
        spreads = self._table(self._spreads[self._groups])
        surfaces = self._surfaces._replace(heights=self._table(coefficients), spreads=spreads)
        return chart.with_model(chart.model.varied(surfaces, chart.model.kinds))

    def pull_back(self, chart: Chart, gradient: Gradient) -> np.ndarray:
        data = chart.model.data
        variables = np.eye(len(data.models))[data.variable]
        slopes = np.hstack([gradient.by_log_variance(term)[:, None] * variables for term in self._terms])
        return self._surfaces.gathered(data.places, slopes).T.ravel()

    def information(self, guide: Vecchia, chart: Chart, point: np.ndarray) -> np.ndarray:
        return surface_information(guide, chart, point, self._terms)

    def share(self, step: np.ndarray) -> float:
        change = np.abs(self._at_anchors @ step.reshape(len(self._columns), -1).T).max()
        return min(1.0, _LONGEST_STEP / max(change, 1e-300))

    def tune(
        self, guide: Vecchia, chart: Chart, vector: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> None:
        """MacKay's updates, on the quadratic model, with the chart's coordinates free to follow."""
        p = len(chart.names)
        excess = _tail_excess(guide, chart, vector[:p])
        through = information[p:, :p] @ np.linalg.inv(information[:p, :p] + np.eye(p))
        own = information[p:, p:] - through @ information[:p, p:]
        pull = own @ vector[p:] - gradient[p:] + through @ gradient[:p]
        self._spreads = before = np.maximum(self._spreads, _REVIVED_SPREAD)
        for _ in range(_TUNING_STEPS):
            lower = with_diagonal(own, self.precisions + 1e-9 * own.diagonal())
            try:
                cholesky(lower)
            except NotPositiveDefinite:  # rounding, near a singular covariance; the last spreads serve
                break
            heights = solve_factored(lower, pull[:, None])[:, 0]
            used = np.bincount(self._groups, 1 - inverse_diagonal(lower) * self.precisions)
            squares = np.bincount(self._groups, np.square(heights))
            spreads = np.sqrt(squares / np.maximum(excess * used, 1e-12)).clip(_LEAST_SPREAD, _MOST_SPREAD)
            change = _mean_change(self._spreads, spreads, used)
            self._spreads = spreads
            self.is_at_rest = _is_at_rest(before, spreads, used)
            if change < _TUNED:
                break


def _mean_change(old: np.ndarray, new: np.ndarray, used: np.ndarray) -> float:
    """Of the log spreads, each weighted by the number of heights that the data determine on its level."""
    return float(np.abs(np.log(new / old)) @ used / max(used.sum(), 1e-12))


def _is_at_rest(old: np.ndarray, new: np.ndarray, used: np.ndarray) -> bool:
    """A spread that tends to 0 keeps shrinking by a fixed share, after the evidence has stopped rising."""
    gain = used @ np.log(new / old) ** 2
    return bool(gain < _IDLE_GAIN) or _mean_change(old, new, used) < _AT_REST


def _tail_excess(guide: Vecchia, chart: Chart, point: np.ndarray) -> float:
    """How much noisier the gradient is than normal errors would make it."""
    innovations = guide(chart.candidate(point))
    assert innovations
    return max(float(np.average((innovations.errors**2 - 1) ** 2, weights=guide.weights)) / 2, 1.0)
