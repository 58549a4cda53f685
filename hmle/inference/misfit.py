"""Whether a fit's errors of prediction are as even and as normal as its intervals take them to be.

Each value is predicted from others that came before it in the guide, which a large fit samples. Unlike
errors that each leave one value out, these are independent under the model, so plain tests apply.
"""

import numpy as np
from scipy.special import bdtrc, chdtrc, ndtr

from hmle.geometry.groups import compact_groups

_LEVEL = 0.004  # of each of the two tests
_FEWEST, _GROUP, _MOST_GROUPS = 60, 30, 48
_UNEVEN = 1.25  # the least ratio of sizes that is worth a note
_FAR = 3.0


def misfit_notes(places: np.ndarray, errors: np.ndarray, can_vary: bool) -> list[str]:
    """For standardised errors at some sites."""
    n, notes = len(errors), []
    if n < _FEWEST:
        return []
    groups = compact_groups(places, max(_GROUP, -(-n // _MOST_GROUPS)))
    sizes = np.array([np.sqrt(np.square(errors[group]).mean()) for group in groups])
    # Kruskal and Wallis's test, which heavy tails do not mislead.
    ranks = np.argsort(np.argsort(np.abs(errors))) - (n - 1) / 2
    statistic = 12 / (n * (n + 1)) * sum(ranks[group].sum() ** 2 / len(group) for group in groups)
    low, high = np.quantile(sizes, [0.1, 0.9])
    uneven = chdtrc(len(groups) - 1, statistic) < _LEVEL and high > _UNEVEN * low
    if uneven and can_vary:
        notes.append(
            f"The size of the errors depends on place: {low:.2g} standard deviations in some parts and "
            f"{high:.2g} in others, so intervals are too wide here and too narrow there. Try "
            "varying=('variance', 'nugget')."
        )
    scales = np.ones(n)
    for group, size in zip(groups, sizes, strict=True):
        scales[group] = max(size, 1e-300) if uneven else 1.0
    far, usual = int((np.abs(errors) > _FAR * scales).sum()), 2 * ndtr(-_FAR)
    if far > 2 * usual * n and bdtrc(far - 1, n, usual) < _LEVEL:
        notes.append(
            f"The errors have heavy tails: {far / n:.1%} lie beyond 3 standard deviations, where "
            f"{usual:.1%} should. Try likelihood='student_t', or for skewed values transform='log'."
        )
    return notes
