"""The guide's information by the heights of surfaces, without an evaluation for each.

A surface acts on a point's prediction mostly through its value there. But a variance also multiplies the
field, so where that lies far from its trend, the surface's slope bends the field between neighbours.
"""

from typing import NamedTuple

import numpy as np

from hmle.inference.chart import Chart
from hmle.inference.guide import linearise
from hmle.inference.observations import Observations
from hmle.inference.vecchia import Vecchia
from hmle.runtime.threads import parallel_map, spans

_STEP = 1e-4
_AT_ONCE = 8  # tasks whose matrices are held


class Anchors(NamedTuple):
    """Fewer places than points, at which smooth sums are gathered."""

    bumps: np.ndarray  # at each
    nearest: np.ndarray  # to each innovation


def linearise_surfaces(
    guide: Vecchia, data: Observations, chart: Chart, point: np.ndarray, columns: list[int], anchors: Anchors
) -> tuple[np.ndarray, float]:
    """By the chart's coordinates, then the heights of these surfaces; and the excess of the errors' tails."""
    here, slope = guide(chart.candidate(point), False), linearise(guide, chart, point)
    assert here
    roots, local = np.sqrt(np.tile(guide.weights, 2)), np.zeros((len(columns), 2 * len(guide.weights)))
    for row, k in zip(local, columns, strict=True):
        if there := guide(chart.raised(k, _STEP).candidate(point), False):
            row[:] = roots * np.append(there.errors - here.errors, there.log_stds - here.log_stds) / _STEP
    plain = slope.jacobian
    bumps, nearest = anchors.bumps, np.tile(anchors.nearest, 2)

    def gathered(values: np.ndarray) -> np.ndarray:
        return np.bincount(nearest, values, len(bumps))

    # The products of the columns: the coordinates, then the heights.
    cross = np.reshape(
        [[gathered(one * other) @ bumps for one in local] for other in plain.T],
        (len(point), len(local) * bumps.shape[1]),
    )
    own = np.block([[(bumps.T * gathered(one * other)) @ bumps for one in local] for other in local])
    products = np.block([[plain.T @ plain, cross], [cross.T, own]])
    variances = [np.sum(term.variance) for term in chart.candidate(point).cov.components]
    if (largest := int(np.argmax(variances))) in columns:
        first = plain.shape[1] + columns.index(largest) * bumps.shape[1]
        products += _bending(guide, data, chart, point, plain, local, slice(first, first + bumps.shape[1]))
    excess = np.average((here.errors**2 - 1) ** 2, weights=guide.weights) / 2
    return products, max(float(excess), 1.0)


def _bending(
    guide: Vecchia,
    data: Observations,
    chart: Chart,
    point: np.ndarray,
    plain: np.ndarray,
    local: np.ndarray,
    place: slice,
) -> np.ndarray:
    """What the bending of the field adds to the products, with the trend free to follow it."""
    model, surfaces, roots = chart.candidate(point), chart.surfaces, np.sqrt(guide.weights)
    terms = guide(model, False)
    assert surfaces and terms
    residuals = data.detrend(data.gaussian(model.transform)[0])[1] - data.basis @ terms.coef
    count, q, tasks = len(surfaces.widths), data.basis.shape[1], list(guide.whitening(model))

    def run(task: tuple) -> tuple[np.ndarray, np.ndarray]:
        rows, part, whiten = task
        white = whiten(
            np.hstack([surfaces.bumps(data.places[rows]) * residuals[rows, None], data.basis[rows]])
        )
        bumps = surfaces.bumps(data.places[guide.rows[part]])
        white[:, :count] = (bumps * terms.errors[part, None] - white[:, :count]) / 2
        white *= roots[part, None]
        return white.T @ np.hstack(
            [plain[part], *(row[part, None] * bumps for row in local)]
        ), white.T @ white

    across, inner = np.zeros((count + q, plain.shape[1] + len(local) * count)), np.zeros((count + q,) * 2)
    for wave in spans(len(tasks), _AT_ONCE):
        for one, other in parallel_map(run, tasks[wave]):
            across, inner = across + one, inner + other
    added, trend = np.zeros((across.shape[1],) * 2), across[count:]
    added[place] = across[:count]
    added += added.T
    added[place, place] += inner[:count, :count]
    trend[:, place] += inner[count:, :count]
    return added - trend.T @ np.linalg.solve(inner[count:, count:], trend)
