"""What is wrong with the data, and in which rows."""

from itertools import permutations

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance import Covariance
from hmle.covariance.coregional import stationary
from hmle.inference.advice import Adviser
from hmle.inference.observations import Observations
from hmle.models.transforms import Transform
from hmle.validation import RowNames

_NAMED = 5  # rows in one message
_NEIGHBOURS = 8
_NORMAL_90 = 1.645  # the size that a tenth of standard normal values exceed
_SUSPECT, _WILD = 5, 10  # standard deviations, from all the values and from the neighbours
_MOST_WILD = 0.05  # of the values; more are a second population, and no outliers
_WILD_SHARE = 0.3  # of the other values' local variation, from which wild ones distort a fit
_USUAL_JUMPS = 5000  # enough to measure that variation
_FEWEST_TIES, _LEAST_TIED_SHARE = 10, 0.05
_ATOM = 4  # times the count of any other value; rounding alone does not pile up so many at an end


def copied_rows(data: Observations, rows: RowNames) -> list[str]:
    """Equal values at one site are the strongest possible evidence against a nugget."""
    exact = data.rough_noise == 0
    repeats = (np.diff(data.site_numbers) == 0) & exact[1:] & exact[:-1]
    copies = repeats & (np.diff(data.values) == 0) & ~np.diff(data.basis, axis=0).any(axis=1)
    # Rounded values and counts agree by chance, and the repeats that differ then keep the nugget up.
    if not copies.any() or 2 * copies.sum() < repeats.sum():
        return []
    pairs = np.sort([data.order[:-1][copies], data.order[1:][copies]], axis=0)
    count = "" if copies.sum() == 1 else f", and so for {copies.sum() - 1:,} more rows"
    return [
        f"There is one site and one value in {rows(*pairs[:, pairs[1].argmin()])}{count}. A copied row tells "
        "the model that there is no noise, which distorts the nugget and nu. Remove the duplicates."
    ]


def coinciding_sites(data: Observations, rows: RowNames) -> list[str]:
    """Sites that differ by rounding alone. Each axis may have its own unit, so its span is the measure."""
    if data.gaps.min() >= 1e-9 * data.extent:
        return []
    first = np.flatnonzero(np.diff(data.site_numbers, prepend=-1))
    spans = np.ptp(data.points, axis=0)
    scaled = (data.points[first] - data.points[0]) / np.where(spans > 0, spans, 1)
    gaps, nearest = (part[:, 0] for part in KDTree(scaled, balanced_tree=False).query(scaled, [2]))
    if gaps.min() >= 1e-9:
        return []
    pair = first[[gaps.argmin(), nearest[gaps.argmin()]]]
    return [
        f"Two sites are only {np.linalg.norm(np.diff(data.points[pair], axis=0)):.3g} apart "
        f"({rows(*np.sort(data.order[pair]))}), so they act as one repeated site."
    ]


def wild_values(
    data: Observations, transform: Transform | None, rows: RowNames, adviser: Adviser
) -> list[str]:
    """Values far from all others and from their neighbours, which carry much of the local variation."""
    [model] = data.models
    if not model.heavier or data.n <= 2 * _NEIGHBOURS:
        return []
    z = data.gaussian(transform)[0] if model.has_noise else data.rough_values
    size = np.abs(z - np.median(z))
    suspects = np.flatnonzero(size > _SUSPECT * np.quantile(size, 0.9) / _NORMAL_90)
    if not 0 < len(suspects) <= _MOST_WILD * data.n:
        return []
    tree = KDTree(data.even_points, balanced_tree=False)
    residuals = data.detrend(z)[1]

    def beside(values: np.ndarray, some: np.ndarray) -> np.ndarray:
        return np.median(values[tree.query(tree.data[some], _NEIGHBOURS + 1)[1]], axis=1)

    others = np.setdiff1d(np.arange(0, data.n, data.n // _USUAL_JUMPS + 1), suspects)
    usual, jumps = (np.abs(residuals[some] - beside(residuals, some)) for some in (others, suspects))
    scale = np.quantile(usual, 0.9) / _NORMAL_90
    noise = np.maximum(data.rough_noise[suspects], beside(data.rough_noise, suspects))
    wild = np.flatnonzero(jumps > _WILD * np.sqrt(scale**2 + noise))
    if not scale or np.square(jumps[wild]).sum() < _WILD_SHARE * data.n * np.square(usual).mean():
        return []
    worst = suspects[wild[np.argsort(-jumps[wild], kind="stable")[:_NAMED]]]
    values = ", ".join(f"{value:.6g}" for value in data.values[worst])
    count = "A wild value lies" if len(wild) == 1 else f"{len(wild):,} wild values lie"
    return [
        f"{count} far from the neighbouring ones: {values} in {rows(*data.order[worst])}. Such outliers "
        f"inflate the variance and flatten the map. Check them, and mend any errors."
        f"{adviser.for_heavy_tails()}"
    ]


def ties_at_limit(data: Observations, adviser: Adviser) -> list[str]:
    """Many measured values at the lowest or the highest, as at a detection limit or where rain stops."""
    if not data.models[0].has_noise:
        return []
    values, counts = np.unique(data.values[data.censored == 0], return_counts=True)
    notes = []
    for end, side, word in ((0, -1, "lowest"), (-1, 1, "highest")):
        others = np.delete(counts, [0, -1]).max(initial=0)
        if others and counts[end] >= max(_FEWEST_TIES, _LEAST_TIED_SHARE * data.n, _ATOM * others):
            cure = adviser.for_ties(values[end], side)
            notes.append(
                f"{counts[end]:,} of the {data.n:,} values are tied at the {word}, {values[end]:g}, which "
                f"this model cannot describe.{cure}"
            )
    return notes


def derived_presences(data: Observations) -> list[str]:
    """Presences that only say whether another variable passes a limit, as where a count is above 0."""
    if not data.variables:
        return []
    table, found = data.by_row(data.values), []
    for presence, other in permutations(range(len(data.variables)), 2):
        flags, amounts = table[~np.isnan(table[:, [presence, other]]).any(axis=1)].T[[presence, other]]
        absent, present = amounts[flags == 0], amounts[flags == 1]
        if len(absent) + len(present) < len(flags) or min(len(absent), len(present)) < _FEWEST_TIES:
            continue
        if absent.max() < present.min() or present.max() < absent.min():
            found.append(
                f"{data.variables[presence]} follows from {data.variables[other]} in all the {len(flags):,} "
                "rows that they share. The model takes it for a second measurement, which inflates the "
                "variances and distorts the map. Drop one of the two."
            )
    return found


def far_sites(data: Observations, cov: Covariance, points: np.ndarray) -> bool:
    """Whether every one of some points lies far outside the data."""
    if not len(points) or not data.extent:
        return False
    low, high = data.places.min(axis=0), data.places.max(axis=0)
    if ((points >= low) & (points <= high)).all(axis=1).any():
        return False
    gaps = points - np.clip(points, low, high)
    distances = np.linalg.norm(gaps, axis=1) / data.extent
    unrelated = stationary(cov.spatial).at_lags(gaps) < 0.05 * stationary(cov).variance
    return bool(((distances > 2) | ((distances > 0.25) & unrelated)).all())
