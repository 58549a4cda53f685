"""A few draws, with weights, that predict as the whole posterior does.

Each costs a map of its own. So many draws first krige some trial sites from some of the data, and as few are
taken as match the mean, the spread and the tails of all of them there.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from hmle.covariance.marks import nuggets
from hmle.covariance.points import Points
from hmle.inference.bayes.prior import Columns, Draws
from hmle.inference.chart import Chart
from hmle.inference.check import Solved
from hmle.inference.latent import Candidate
from hmle.inference.observations import Observations
from hmle.models.loadings import Locations

_CANDIDATES, _CANDIDATES_PER_TERM = 200, 4
_DATA, _SITES = 240, 128
_FARTHEST, _MARGIN = 0.3, 0.05  # of the data's sides: a trial site from a datum, and beyond their box
_MOST_NODES = 24
# The largest errors that are left: of a standard deviation, and the others in that unit.
_SPREAD, _MEAN, _TAILS, _COEFFICIENT = 0.012, 0.05, 0.6, 0.25
_OWN = 0.15  # of an observation model's parameter, in its posterior standard deviation
_JITTER = 1e-9


class Nodes(NamedTuple):
    places: np.ndarray  # among the draws; none if the centre serves alone
    weights: np.ndarray
    error: float  # over the largest that is wanted


class Rehearsal:
    """Kriging of trial sites, from a cluster of the data and a scatter of them."""

    def __init__(self, data: Observations, solved: Solved) -> None:
        random = np.random.default_rng(0)
        self._data = data
        self._solved = solved
        self._rows = np.arange(data.n)
        if data.n > _DATA:
            cluster = KDTree(data.even_points).query(data.even_points[random.integers(data.n)], _DATA // 2)[1]
            self._rows = np.union1d(cluster, random.choice(data.n, _DATA // 2, replace=False))
        self._like = random.choice(self._rows, _SITES)
        sides, nearest = np.ptp(data.points, axis=0), min(np.median(data.gaps) / data.extent / 4, _FARTHEST)
        steps = np.geomspace(nearest, _FARTHEST, _SITES)[:, None] * random.standard_normal(
            (_SITES, len(sides))
        )
        ends = data.points.min(axis=0) - _MARGIN * sides, data.points.max(axis=0) + _MARGIN * sides
        self._sites = np.clip(data.points[self._like] + steps * sides, *ends)
        self._sites[::4] = random.uniform(*ends, self._sites[::4].shape)
        covariates = data.locations.covariates[self._like]
        at = Locations(self._sites[:, : data.frame.d], data.variable[self._like], covariates)
        self._basis = data.basis_at(at)

    def _system(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariance of the data and the sites with the data, their variances, and their noise."""
        data, both, count = self._data, np.append(self._rows, self._like), len(self._rows)
        marks = candidate.marks[both]
        marks[count:, -1:] = np.nan  # the sites share no row's nugget
        points = Points(np.vstack([data.points[self._rows], self._sites]), marks)
        kernel = candidate.cov.kernel(data.points.shape[1])
        matrix, variances = points[:count].covariances(kernel, points.packed), points.variances(kernel)
        if effects := candidate.effects:
            columns = effects.columns[both] * np.sqrt(effects.variances)
            matrix, variances = (
                matrix + columns @ columns[:count].T,
                variances + np.square(columns).sum(axis=1),
            )
        noise = nuggets(candidate.cov, marks) + candidate.diagonal[both]
        return matrix, variances, noise

    def __call__(self, candidate: Candidate) -> np.ndarray:
        """Means above variances: of the field at the sites, of new values there, and of the coefficients."""
        data, rows, count = self._data, self._rows, len(self._rows)
        matrix, variances, noise = self._system(candidate)
        values, diagonal = data.gaussian(candidate.transform)[0][rows], noise[:count]
        if self._solved.working_values is not None and self._solved.working_noise is not None:
            beyond = (self._solved.working_noise - candidate.dispersion)[rows]
            values = np.where(data.exact[rows], values, self._solved.working_values[rows])
            diagonal = diagonal + np.where(data.exact[rows], 0, beyond)
        np.fill_diagonal(matrix[:count], (1 + _JITTER) * variances[:count] + diagonal)
        lower = linalg.cholesky(matrix[:count], lower=True, check_finite=False)
        columns = np.column_stack([values, data.basis[rows], matrix[count:].T])
        white = linalg.solve_triangular(lower, columns, lower=True, check_finite=False)
        z, basis, cross = np.hsplit(white, [1, 1 + data.basis.shape[1]])
        root = np.linalg.pinv(basis)
        unmatched = (self._basis - cross.T @ basis) @ root
        mean = (cross.T + unmatched) @ z[:, 0]
        variance = np.maximum(variances[count:] - np.square(cross).sum(axis=0), 0) + np.square(unmatched).sum(
            axis=1
        )
        found = np.array([np.tile(mean, 2), np.append(variance, variance + noise[count:])])
        if data.has_unknown_transform and candidate.transform:  # whose scale differs between the draws
            low, high = (candidate.transform.forward(found[0] + sign * np.sqrt(found[1])) for sign in (-1, 1))
            found = np.array([(low + high) / 2, np.square(high - low) / 4])
        return np.hstack([found, [root @ z[:, 0], np.square(root).sum(axis=1)]])


def choose_nodes(chart: Chart, draws: Draws, columns: Columns, centre: Candidate, solved: Solved) -> Nodes:
    """`solved` is that of the centre."""
    table = np.column_stack(draws)
    varies = np.ptp(table, axis=0) > 0
    standard = (table - table.mean(axis=0)) / np.where(varies, table.std(axis=0), 1)
    sills = [
        columns[name] / columns[name].std()
        for name in columns
        if name in chart.parameters.in_unit("variance")
    ]
    shares = _calibrated(standard[:, varies], sills)
    rehearse = Rehearsal(chart.model.data, solved)
    estimates = (chart.estimates(draws.points[k], np.exp(draws.log_scales[k])) for k in range(len(shares)))
    means, variances = np.swapaxes(
        [rehearse(one) for one in (*map(chart.model.candidate, estimates), centre)], 0, 1
    )
    errors = _errors(means, variances, np.append(shares, 0))
    own = np.pad(standard[: len(shares), _own_axes(chart)], ((0, 1), (0, 0))) / _OWN
    errors = np.hstack([errors, own])
    if (alone := np.abs(errors[-1]).max()) <= 1:
        return Nodes(np.empty(0, int), np.empty(0), alone)
    return _fewest(errors[:-1])


def _own_axes(chart: Chart) -> list[int]:
    """Those of the observation models and the transform, of which the rehearsal shows little."""
    known = {*chart.parameters.names, *chart.parameters.effects}
    return [axis for axis, name in enumerate(chart.names) if name not in known]


def _calibrated(standard: np.ndarray, more: list[np.ndarray]) -> np.ndarray:
    """Weights for the first draws, with which they have the moments of all, and the means of some more
    columns.
    """
    first, second = np.triu_indices(standard.shape[1])
    is_kept = (first == second) | (_CANDIDATES_PER_TERM * len(first) < _CANDIDATES)
    terms = np.column_stack(
        [np.ones(len(standard)), *more, standard, (standard[:, first] * standard[:, second])[:, is_kept]]
    )
    count = max(_CANDIDATES, _CANDIDATES_PER_TERM * terms.shape[1])
    return np.linalg.lstsq(terms[:count].T, terms.mean(axis=0))[0]


def _errors(means: np.ndarray, variances: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A row for each draw.

    Those of a mixture are the mixture of its rows, and 1 is the most that is wanted.
    """
    steps = means - shares @ means
    squares = variances + steps**2
    # Some shares may be negative, so a skewed variance needs a floor.
    total = np.maximum(shares @ squares, np.median(squares, axis=0) / 2) + 1e-300
    squares = squares / total
    tails = np.minimum(squares, 10) ** 2
    weights = np.where(np.arange(means.shape[1]) < 2 * _SITES, 1, _COEFFICIENT)
    found = steps / np.sqrt(total) / _MEAN, (squares - 1) / (2 * _SPREAD), (tails - shares @ tails) / _TAILS
    return np.hstack([weights * one for one in found])


def _fewest(errors: np.ndarray) -> Nodes:
    """Add the draw that helps most, and then let each give way to a better one."""
    gram = errors @ errors.T
    gram += np.diag(_JITTER * (1 + gram.diagonal()))
    places: list[int] = []
    for _ in range(_MOST_NODES):
        before = places
        places, weights = _with_best(gram, places)
        for _ in range(2 * len(places)):
            places, weights = _with_best(gram, places[1:])
        error = float(np.abs(weights @ errors[places]).max())
        if error <= 1 or len(places) == len(before):
            break
    return Nodes(np.array(places), weights, error)


def _with_best(gram: np.ndarray, places: list[int]) -> tuple[list[int], np.ndarray]:
    """With the further draw that leaves the least squares at positive weights, if there is one."""
    sets = np.array([[*places, other] for other in range(len(gram)) if other not in places])
    weights = np.linalg.solve(gram[sets[:, :, None], sets[:, None]], np.ones((*sets.shape, 1)))[..., 0]
    gains = np.where((weights > 0).all(axis=1), weights.sum(axis=1), 0)
    if not gains.any():
        return _with_best(gram, places[:-1])
    return sets[gains.argmax()].tolist(), weights[gains.argmax()] / gains.max()
