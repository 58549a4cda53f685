"""The guide's information by the heights of surfaces, without an evaluation for each.

A surface acts on a point's prediction mostly through its value there. But a variance also multiplies the
field, so where that lies far from its trend, the surface's slope bends the field between neighbours.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmle.errors import NumericalError
from hmle.inference.chart import Chart
from hmle.inference.guide import linearise
from hmle.inference.vecchia import Innovations, Vecchia, WhiteningTask
from hmle.runtime.threads import parallel_map, spans

_STEP = 1e-4  # in a log variance
_NEGLIGIBLE_BUMP = 1e-5  # of its height
_AT_ONCE = 8  # tasks whose matrices are held


class Anchors(NamedTuple):
    """Fewer places than points, at which smooth sums are gathered."""

    bumps: np.ndarray  # at each
    nearest: np.ndarray  # to each innovation


class Jacobians(NamedTuple):
    """Of the guide's weighted errors, and then of its log deviations."""

    by_point: np.ndarray  # a column for each of the chart's coordinates
    by_level: np.ndarray  # a row for each surface, as it moves up everywhere


def surface_information(
    guide: Vecchia, chart: Chart, point: np.ndarray, terms: Sequence[int], anchors: Anchors
) -> np.ndarray:
    """By the chart's coordinates, then the heights of each variable's surface for each of these terms."""
    here = guide(chart.candidate(point))
    if here is None:
        raise NumericalError("the surfaces of variance have made the covariance singular")
    p = len(chart.model.data.models)
    raised = (chart.raised(term, variable, _STEP) for term in terms for variable in range(p))
    by_level = np.array([_change(guide, here, guide(one.candidate(point))) for one in raised])
    by_point = linearise(guide, chart, point).jacobian
    is_of_value = np.tile(np.arange(len(guide.all_weights)) < len(guide.weights), 2)
    jacobians = Jacobians(by_point[is_of_value], by_level)
    products = _local_products(jacobians, anchors)
    products[: len(point), : len(point)] += by_point[~is_of_value].T @ by_point[~is_of_value]
    largest = int(np.argmax([np.sum(term.variance) for term in chart.candidate(point).cov.components]))
    if largest in terms:
        width = p * anchors.bumps.shape[1]
        first = len(point) + terms.index(largest) * width
        products += _bending(guide, chart, point, jacobians, slice(first, first + width))
    return products


def _change(guide: Vecchia, here: Innovations, there: Innovations | None) -> np.ndarray:
    if there is None:
        return np.zeros(2 * len(guide.weights))
    change = np.append(there.errors - here.errors, there.log_stds - here.log_stds)
    return np.sqrt(np.tile(guide.weights, 2)) * change / _STEP


def _local_products(jacobians: Jacobians, anchors: Anchors) -> np.ndarray:
    """The information if each innovation saw only the surfaces' values at its own place."""
    by_point, by_level = jacobians
    bumps, nearest = anchors.bumps, np.tile(anchors.nearest, 2)

    def gathered(values: np.ndarray) -> np.ndarray:
        return np.bincount(nearest, values, len(bumps))

    rows = [[gathered(level * column) @ bumps for level in by_level] for column in by_point.T]
    cross = np.reshape(rows, (by_point.shape[1], len(by_level) * bumps.shape[1]))
    own = np.block([[(bumps.T * gathered(one * other)) @ bumps for one in by_level] for other in by_level])
    return np.block([[by_point.T @ by_point, cross], [cross.T, own]])


def _bending(
    guide: Vecchia, chart: Chart, point: np.ndarray, jacobians: Jacobians, place: slice
) -> np.ndarray:
    """What the bending of the field adds to the products, with the trend free to follow it."""
    data, surfaces, candidate = chart.model.data, chart.model.surfaces, chart.candidate(point)
    assert surfaces
    by_variable = guide.residuals(candidate)[:, None] * np.eye(len(data.models))[data.variable]
    p, count = by_variable.shape[1], place.stop - place.start

    def each_bump(columns: np.ndarray, bumps: np.ndarray) -> np.ndarray:
        return (columns[:, :, None] * bumps[:, None]).reshape(len(bumps), -1)

    def run(task: WhiteningTask) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With the bumps that reach its rows, which are few."""
        rows, own, part, whiten = task
        bumps = surfaces.bumps(data.places[rows])
        near = np.flatnonzero(bumps.max(axis=0) > _NEGLIGIBLE_BUMP)
        bent = each_bump(by_variable[rows], bumps[:, near])
        white = whiten(np.hstack([by_variable[rows], bent, data.basis[rows]]))
        errors, white = white[:, :p], white[:, p:]
        bumps = bumps[own][:, near]
        white[:, : bent.shape[1]] = (each_bump(errors, bumps) - white[:, : bent.shape[1]]) / 2
        white *= np.sqrt(guide.weights[part, None])
        local = np.hstack([jacobians.by_point[part], each_bump(jacobians.by_level[:, part].T, bumps)])
        return near, white.T @ local, white.T @ white

    def among(near: np.ndarray, surface_count: int) -> np.ndarray:
        return np.add.outer(np.arange(surface_count) * (count // p), near).ravel()

    terms, levels = data.basis.shape[1], len(jacobians.by_level)
    across = np.zeros((count + terms, len(point) + levels * count // p))
    inner = np.zeros((count + terms, count + terms))
    tasks = list(guide.whitening(candidate))
    for wave in spans(len(tasks), _AT_ONCE):
        for near, more_across, more_inner in parallel_map(run, tasks[wave]):
            own = np.append(among(near, p), count + np.arange(terms))
            across[np.ix_(own, np.append(np.arange(len(point)), len(point) + among(near, levels)))] += (
                more_across
            )
            inner[np.ix_(own, own)] += more_inner
    added = np.zeros((across.shape[1],) * 2)
    added[place] = across[:count]
    added += added.T
    added[place, place] += inner[:count, :count]
    trend = across[count:]
    trend[:, place] += inner[count:, :count]
    return added - trend.T @ np.linalg.solve(inner[count:, count:], trend)
