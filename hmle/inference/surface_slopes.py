"""The guide's information by the heights of surfaces, without an evaluation for each."""

from collections.abc import Sequence

import numpy as np

from hmle.errors import NumericalError
from hmle.inference.chart import Chart
from hmle.inference.guide import linearise
from hmle.inference.vecchia import Vecchia
from hmle.linalg.sparse.amplitudes import Share, block_slopes
from hmle.linalg.sparse.pattern import PatternPart
from hmle.optimize.quadratic import marginal
from hmle.runtime.threads import parallel_map, spans

_STEP = 1e-4  # in a log variance
_NEGLIGIBLE = 1e-3  # of a bump's height; leaving that out changes the information by under 1%
_AT_ONCE = 8  # parts whose products are held


def surface_information(guide: Vecchia, chart: Chart, point: np.ndarray, terms: Sequence[int]) -> np.ndarray:
    """By the chart's coordinates, then the heights of each variable's surface for each of these terms."""
    if guide(chart.candidate(point)) is None:
        raise NumericalError("the surfaces of variance have made the covariance singular")
    jacobian = _Jacobian(guide, chart, point, terms)
    return marginal(jacobian.products(), jacobian.first_of_trend)


class _Jacobian:
    """Of the guide's weighted errors and log deviations: by the coordinates, the heights and the trend."""

    def __init__(self, guide: Vecchia, chart: Chart, point: np.ndarray, terms: Sequence[int]) -> None:
        assert chart.model.surfaces
        self._guide = guide
        self._data = data = chart.model.data
        self._surfaces = chart.model.surfaces
        self._matrix = guide.matrix(chart.candidate(point))
        self._columns = np.column_stack([guide.residuals(chart.candidate(point)), data.basis])
        self._shares = [self._share(chart, point, term) for term in terms]
        by_point = np.array(np.vsplit(linearise(guide, chart, point).jacobian, 2))
        self._by_point, self._of_effects = np.split(by_point, [len(guide.weights)], axis=1)
        self._first_height = len(point)
        self._surface_count = len(terms) * len(data.models)
        self.first_of_trend = len(point) + self._surface_count * len(self._surfaces.widths)
        self._width = self.first_of_trend + data.basis.shape[1]

    def _share(self, chart: Chart, point: np.ndarray, term: int) -> Share:
        kernel = self._matrix.kernel
        if term < len(chart.model.terms.loadings) - 1:
            return Share(kernel.by_term()[term])
        raised = self._guide.matrix(chart.raised(term, _STEP).candidate(point))
        diagonal = (raised.diagonal - self._matrix.diagonal) / np.expm1(_STEP)
        return Share(kernel.links_alone() if kernel.has_links else None, diagonal)

    def products(self) -> np.ndarray:
        """Of all its columns with each other."""
        found, parts = np.zeros((self._width, self._width)), range(len(self._guide.parts))
        for wave in spans(len(parts), _AT_ONCE):
            for columns, more in parallel_map(self._products_in, parts[wave]):
                found[np.ix_(columns, columns)] += more
        of_effects = np.vstack(list(self._of_effects))
        found[: self._first_height, : self._first_height] += of_effects.T @ of_effects
        return found

    def _products_in(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The columns that are not 0 in one part of the guide, and their products there."""
        part, innovations = self._guide.parts[k], self._guide.innovations(k)
        bumps = self._surfaces.bumps(self._data.places[part.rows])
        near = np.flatnonzero(bumps.max(axis=0) > _NEGLIGIBLE)
        mixtures = _few_mixtures(bumps[:, near])
        roots = np.sqrt(self._guide.weights[innovations, None])
        weighted = roots * self._by_shape(part, bumps[:, near] @ mixtures)
        rows = np.vstack(list(np.concatenate([self._by_point[:, innovations], weighted], axis=2)))
        half_way = self._unmixed(rows.T @ rows, mixtures)
        return self._columns_of(near), self._unmixed(half_way.T, mixtures)

    def _by_shape(self, part: PatternPart, shapes: np.ndarray) -> np.ndarray:
        """By each surface taking each of some shapes at the part's rows, and then by the trend."""
        variables = np.eye(len(self._data.models))[self._data.variable[part.rows]]
        changes = (variables[:, :, None] * shapes[:, None]).reshape(len(shapes), -1)
        shares = [share.at(part.rows) for share in self._shares]
        found = []
        for one in block_slopes(part, self._matrix.patch(part), self._columns[part.rows], shares):
            by_shape = one.by_member.reshape(-1, len(one.members)) @ changes[one.members]
            basis = one.white[:, 1:]
            by_trend = np.array([basis, np.zeros(basis.shape)])
            found.append(np.concatenate([by_shape.reshape(2, len(basis), -1), by_trend], axis=2))
        return np.concatenate(found, axis=1)

    def _unmixed(self, rows: np.ndarray, mixtures: np.ndarray) -> np.ndarray:
        """With a row for each bump, in place of one for each mixture."""
        limits = self._first_height, self._first_height + self._surface_count * mixtures.shape[1]
        of_point, of_mixtures, of_trend = np.split(rows, limits)
        of_bumps = (mixtures @ one for one in np.split(of_mixtures, self._surface_count))
        return np.vstack([of_point, *of_bumps, of_trend])

    def _columns_of(self, bumps: np.ndarray) -> np.ndarray:
        """The coordinates, these bumps of each surface, and the trend."""
        firsts = self._first_height + len(self._surfaces.widths) * np.arange(self._surface_count)
        heights = np.add.outer(firsts, bumps).ravel()
        return np.r_[: self._first_height, heights, self.first_of_trend : self._width]


def _few_mixtures(bumps: np.ndarray) -> np.ndarray:
    """Over a small region, a few orthonormal mixtures of the bumps span nearly all of their shapes."""
    squares, mixtures = np.linalg.eigh(bumps.T @ bumps / len(bumps))
    return mixtures[:, squares > _NEGLIGIBLE**2]
