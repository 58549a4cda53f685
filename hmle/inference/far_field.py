"""Whether a fit's trend, on which predictions far from the data rest, agrees with the data as a whole."""

import numpy as np

from hmle.covariance.marks import nuggets
from hmle.covariance.points import Points
from hmle.inference.check import Checked
from hmle.inference.observations import Observations
from hmle.inference.totals import working_values

_ROWS = 1000  # they give the data's mean to a thirtieth of their spread
_MOST_COLUMNS = 20  # of the trend, that are tested
_UNLIKELY = 4.0  # standard deviations, which fewer than one sound fit in 500 passes in any of those
_NOTABLE = 0.25  # of the residuals' spread
_ROUNDING = 1e-9
CONSEQUENCE = (
    "The trend is set by close neighbours and by the edges of the survey, so predictions in wide gaps may be "
    "biased. hmle.select_model judges other models at the distances of your targets."
)


def far_field_notes(data: Observations, checked: Checked) -> list[str]:
    """The residuals' covariance is C − FVFᵀ, so their sum along a column of the trend has a known spread."""
    if not data.basis.size:
        return []
    candidate, solved = checked.candidate, checked.solved
    rows = np.sort(np.random.default_rng(0).permutation(data.n)[:_ROWS])
    points, basis = Points(data.points[rows], candidate.marks[rows]), data.whole_basis[rows]
    values, noise = working_values(data, checked)
    kernel, residuals = candidate.cov.kernel(data.points.shape[1]), values[rows] - basis @ solved.coef
    matrix = points.covariances(kernel, points.packed)
    diagonal = (
        points.variances(kernel) + nuggets(candidate.cov, points.marks) + (noise + candidate.nugget)[rows]
    )
    np.fill_diagonal(matrix, diagonal + solved.jitter)
    columns = basis[:, : min(data.basis.shape[1], _MOST_COLUMNS)]
    sums = columns / diagonal[:, None]
    totals, through_trend = (sums * (matrix @ sums)).sum(axis=0), sums.T @ basis
    variances = totals - ((through_trend @ solved.coef_covariance) * through_trend).sum(axis=1)
    found = residuals @ sums
    sizes = found / np.sqrt((sums * columns).sum(axis=0) * (residuals**2 / diagonal).sum() + 1e-300)
    is_off = (found**2 > _UNLIKELY**2 * np.maximum(variances, _ROUNDING * totals)) & (
        np.abs(sizes) > _NOTABLE
    )
    if not is_off.any():
        return []
    worst = int(np.argmax(np.abs(sizes) * is_off))
    own = data.variable[rows] == data.variable[rows][np.abs(columns[:, worst]).argmax()]
    finding = f"The residuals still follow the trend's term {data.trend.names[worst]}"
    if not np.ptp(columns[own, worst]):
        shares = sums[own, worst] / sums[own, worst].sum()
        fitted, mean = (values[rows] - residuals)[own] @ shares, values[rows][own] @ shares
        finding = f"On the Gaussian scale, the trend averages {fitted:.3g} where the data average {mean:.3g}"
    return [f"{finding}, which is far more than the model allows. {CONSEQUENCE}"]
