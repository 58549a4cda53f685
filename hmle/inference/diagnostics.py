"""What is wrong with the data, and in which rows."""

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance import Covariance
from hmle.covariance.coregional import stationary
from hmle.errors import InputError
from hmle.inference.observations import Observations
from hmle.models.transforms import Transform
from hmle.validation import RowNames

_NAMED = 5  # rows in one message
_NEIGHBOURS = 8
_NORMAL_90 = 1.645  # the size that a tenth of standard normal values exceed
_COLLAPSE = np.log(300)


def copied_rows(data: Observations, rows: RowNames) -> list[str]:
    """Equal values at one site are the strongest possible evidence against a nugget."""
    exact = data.noise == 0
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


def wild_values(data: Observations, transform: Transform | None, rows: RowNames) -> list[str]:
    """Values far from all others and from their neighbours, which carry much of the local variation."""
    z = data.gaussian(transform)[0]
    size = np.abs(z - np.median(z))
    suspects = np.flatnonzero(size > 5 * np.quantile(size, 0.9) / _NORMAL_90)
    if not 0 < len(suspects) <= 0.05 * data.n or data.n <= 2 * _NEIGHBOURS:
        return []
    tree, z = KDTree(data.even_points, balanced_tree=False), data.detrend(z)[1]

    def jumps(some: np.ndarray) -> np.ndarray:
        near = tree.query(tree.data[some], _NEIGHBOURS + 1)[1]
        return np.abs(z[some] - np.median(z[near], axis=1))

    usual = jumps(np.setdiff1d(np.arange(0, data.n, data.n // 5000 + 1), suspects))
    scale, own = np.quantile(usual, 0.9) / _NORMAL_90, jumps(suspects)
    wild = np.flatnonzero(own > 10 * np.sqrt(scale**2 + data.noise[suspects]))
    if not scale or np.square(own[wild]).sum() < 0.3 * data.n * np.square(usual).mean():
        return []
    worst = suspects[wild[np.argsort(-own[wild], kind="stable")[:_NAMED]]]
    values = ", ".join(f"{value:.6g}" for value in data.values[worst])
    count = "A wild value lies" if len(wild) == 1 else f"{len(wild):,} wild values lie"
    cure = "" if transform else " If the values are skewed, try transform='log'."
    return [
        f"{count} far from the neighbouring ones: {values} in {rows(*data.order[worst])}. Such outliers "
        f"inflate the variance and flatten the map. Check them, and mend any errors, or use "
        f"likelihood='student_t'.{cure}"
    ]


def check_transform(data: Observations, transform: Transform | None, converged: bool) -> None:
    """Refuse a fitted map that has flattened out on one value, where the likelihood grows without limit."""
    if transform is None:
        return
    values, first, counts = np.unique(data.values, return_index=True, return_counts=True)
    slopes = np.pad(data.gaussian(transform)[1][first], 1, constant_values=np.inf)
    dips = np.where((counts > 1) | (not converged), np.minimum(slopes[:-2], slopes[2:]) - slopes[1:-1], 0)
    if dips[at := dips.argmax()] > _COLLAPSE:
        ties = f"{counts[at]:,} of the {data.n:,} values are tied at" if counts[at] > 1 else "one value is"
        raise InputError(
            f"{ties} {values[at]:g}, and the transform's {'floor' if at == 0 else 'flattest part'} ran onto "
            "that value. The likelihood has no maximum there, and predictions would be meaningless. A "
            "transform cannot describe ties, such as dry gauges or a detection limit: mark them with "
            "censored="
        )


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
