"""Points that are values of fixed stations at regular times, with any of them missing."""

from typing import NamedTuple

import numpy as np

_ON_TIME = 1e-6  # of a step; dates in days are not exactly regular


class Series(NamedTuple):
    """Where each point lies in the table of times by stations."""

    places: np.ndarray  # of the stations
    step: float
    station: np.ndarray  # of each point
    tick: np.ndarray  # its number of steps after the first time

    @property
    def length(self) -> int:
        """The number of times, with those at which nothing was measured."""
        return int(self.tick.max()) + 1

    def rows_by_time(self) -> list[np.ndarray]:
        """The points of each time."""
        return np.split(np.argsort(self.tick, kind="stable"), np.cumsum(np.bincount(self.tick))[:-1])

    def lattice(self, lags: int) -> np.ndarray:
        """Every station at the time 0, then one step later, and so on."""
        times = np.repeat(self.step * np.arange(lags), len(self.places))
        return np.column_stack([np.tile(self.places, (lags, 1)), times])


def find_series(points: np.ndarray) -> Series | None:
    """Time is the last coordinate. None unless times are whole steps apart, and fewer steps than points."""
    elapsed = points[:, -1] - points[:, -1].min()
    gaps = np.diff(np.unique(elapsed))
    if not len(gaps) or elapsed.max() > gaps.min() * len(points):
        return None
    # Gap by gap, or the rounding of the shortest would add up.
    step = elapsed.max() / np.rint(gaps / gaps.min()).sum()
    tick = np.rint(elapsed / step)
    if np.abs(elapsed / step - tick).max() > _ON_TIME:
        return None
    places, station = np.unique(points[:, :-1], axis=0, return_inverse=True)
    return Series(places, float(step), station.ravel(), tick.astype(int))
