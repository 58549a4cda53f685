"""Rows to hold out, as far from the others as the targets are from the data.

See Linnenbrink, Milà, Ludwig and Meyer (2024).
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.distance import cdist

from hmle.geometry.groups import compact_groups, equal_groups

MOST_IN_TURN = 3000  # rows, up to which every cluster is left out in turn
_SCORED = 4000  # rows of one large hold-out; they give a difference of two scores to about half a per cent
_FEWEST_CLUSTERS = 8
_SHARE, _SHARE_OF_LARGE = 0.1, 0.3  # that is held out; large clusters are few, and differ much
_LARGE_CLUSTER = 0.002  # of the rows
_LEVELS = (np.arange(20) + 0.5) / 20
_BINS = 5  # of distance, whose rows are weighted to stand for an equal share of the targets
_MOST_WEIGHT = 2.5  # so that a few far rows do not decide alone


class Folds(NamedTuple):
    clusters: np.ndarray  # the number of each row's
    held: np.ndarray | None  # whether each row is in the one hold-out; None if the clusters take turns
    scored: np.ndarray  # the rows
    distances: np.ndarray  # from each of those to the nearest that predicts it
    weights: np.ndarray


def map_sites(sites: np.ndarray) -> np.ndarray:
    """Even points in the hull of the sites, for a map whose targets are not given."""
    low, sides = sites.min(axis=0), np.ptp(sites, axis=0)
    points, spread = np.random.default_rng(0).random((_SCORED, len(low))), sides > 0
    if 1 < spread.sum() < len(sites) - 1:
        faces = ConvexHull((sites - low)[:, spread] / sides[spread], qhull_options="QJ").equations
        points = points[(points[:, spread] @ faces[:, :-1].T + faces[:, -1] <= 0).all(axis=1)]
    return low + sides * points if len(points) else sites


def matched_folds(places: np.ndarray, targets: np.ndarray) -> tuple[Folds, np.ndarray]:
    """With the targets' own distances."""
    n, some = len(places), targets[np.random.default_rng(0).permutation(len(targets))[:_SCORED]]
    wanted = KDTree(places).query(some)[0]
    sizes = [1, *2 ** np.arange(1, int(np.log2(max(n / _FEWEST_CLUSTERS, 1))) + 1)]
    make = _in_turn if n <= MOST_IN_TURN else _held_once

    def mismatch(folds: Folds) -> float:
        """Errors grow more slowly than distances, so their roots are compared."""
        return np.abs(
            np.sqrt(np.quantile(folds.distances, _LEVELS)) - np.sqrt(np.quantile(wanted, _LEVELS))
        ).mean()

    best = min((make(places, size) for size in sizes), key=mismatch)
    return best._replace(weights=_weights(best.distances, wanted)), wanted


def _clusters(places: np.ndarray, size: int) -> np.ndarray:
    numbers = np.arange(len(places))
    if size > 1:
        split = compact_groups if len(places) <= MOST_IN_TURN else equal_groups
        groups = split(places, size)
        numbers[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), [len(rows) for rows in groups])
    return numbers


def _in_turn(places: np.ndarray, size: int) -> Folds:
    clusters, distances = _clusters(places, size), cdist(places, places)
    distances[clusters[:, None] == clusters] = np.inf
    return Folds(clusters, None, np.arange(len(places)), distances.min(axis=1), np.empty(0))


def _held_once(places: np.ndarray, size: int) -> Folds:
    clusters, random = _clusters(places, size), np.random.default_rng(0)
    share, count = _SHARE_OF_LARGE if size > _LARGE_CLUSTER * len(places) else _SHARE, clusters.max() + 1
    held = (random.permutation(count) < share * count)[clusters]
    scored = np.sort(random.permutation(np.flatnonzero(held))[:_SCORED])
    distances = KDTree(places[~held], balanced_tree=False).query(places[scored])[0]
    return Folds(clusters, held, scored, distances, np.empty(0))


def _weights(distances: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    edges = np.quantile(wanted, np.arange(1, _BINS) / _BINS)
    bins, of_targets = np.searchsorted(edges, distances), np.searchsorted(edges, wanted)
    shares, asked = (np.bincount(one, minlength=_BINS) / len(one) for one in (bins, of_targets))
    weights = np.clip(asked[bins] / shares[bins], 1 / _MOST_WEIGHT**2, _MOST_WEIGHT)
    return weights / weights.sum()
