"""Whether a fit's errors of prediction are as even and as normal as its intervals take them to be."""

from collections.abc import Callable

import numpy as np
from scipy.special import bdtrc, chdtrc, ndtr

from hmle.geometry.groups import compact_groups

_LEVEL = 0.004  # of each of the two tests, so that under 1% of sound fits get a note
_GROUP = 30  # errors, at least, whose size is then known to about an eighth
_MOST_GROUPS = 48
_UNEVEN = 1.25  # the least ratio of sizes that is worth a note
_FAR = 3.0  # standard deviations

Cure = Callable[[], str]


def misfit_notes(
    places: np.ndarray, errors: np.ndarray, for_uneven: Cure | None, for_tails: Cure
) -> list[str]:
    """For independent, standardised errors at some sites. Without a cure, unevenness gets no note."""
    n, notes = len(errors), []
    if n < 2 * _GROUP:
        return []
    groups = compact_groups(places, max(_GROUP, -(-n // _MOST_GROUPS)))
    sizes = np.array([np.sqrt(np.square(errors[group]).mean()) for group in groups])
    low, high = np.quantile(sizes, [0.1, 0.9])
    scales = np.ones(n)
    if high > _UNEVEN * low and _chance_of_unevenness(errors, groups) < _LEVEL:
        for group, size in zip(groups, sizes, strict=True):
            scales[group] = max(size, 1e-300)
        if for_uneven:
            notes.append(
                f"The size of the errors depends on place: {low:.2g} standard deviations in some parts and "
                f"{high:.2g} in others, so intervals are too wide here and too narrow there.{for_uneven()}"
            )
    far = int((np.abs(errors) > _FAR * scales).sum())
    usual = 2 * ndtr(-_FAR)
    if far > 2 * usual * n and bdtrc(far - 1, n, usual) < _LEVEL:
        notes.append(
            f"The errors have heavy tails: {far / n:.1%} lie beyond 3 standard deviations, where "
            f"{usual:.1%} should.{for_tails()}"
        )
    return notes


def _chance_of_unevenness(errors: np.ndarray, groups: list[np.ndarray]) -> float:
    """Kruskal and Wallis's test, which heavy tails do not mislead."""
    n = len(errors)
    ranks = np.argsort(np.argsort(np.abs(errors))) - (n - 1) / 2
    statistic = 12 / (n * (n + 1)) * sum(ranks[group].sum() ** 2 / len(group) for group in groups)
    return chdtrc(len(groups) - 1, statistic)
