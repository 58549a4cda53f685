"""A covariate's raster, which may have a layer for each of some times."""

import os
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle.errors import InputError
from hmle.geometry import cf
from hmle.geometry.cf_values import as_times
from hmle.geometry.grid import Grid
from hmle.io.dates import from_days, to_days
from hmle.io.formats.base import SeveralTimesError
from hmle.io.overlay import placed_grid, sample

_LAYERS_KEPT = 4
_LONGEST_MONTH = 31  # days


class Raster(NamedTuple):
    """Its layers are read when they are wanted."""

    what: str  # for messages
    layer: Callable[[int], Grid]
    times: np.ndarray | None = None  # of the layers: dates or numbers

    def at(self, sites: np.ndarray, crs: Any, times: Any = None) -> np.ndarray:
        """The value of the cell that holds each site, at its time; NaN where there is none."""
        if self.times is None:
            return sample(self.layer(0), sites, crs)
        if times is None:
            raise InputError(
                f"{self.what} holds {len(self.times)} times, but the model has none; give the layer's place "
                "after the file, as in FILE:1"
            )
        layers, values = self._layers_for(times), np.full(len(sites), np.nan)
        for layer in np.unique(layers[layers >= 0]).tolist():
            values[layers == layer] = sample(self.layer(layer), sites[layers == layer], crs)
        return values

    def _layers_for(self, times: Any) -> np.ndarray:
        """The nearest in time, or −1 beyond the ends. A layer dated the 1st of a month holds from then on."""
        assert self.times is not None
        are_dates = self.times.dtype.kind == "M"
        if are_dates == pd.api.types.is_numeric_dtype(times):
            own, other = ("dates", "numbers") if are_dates else ("numbers", "dates")
            raise InputError(f"the times of {self.what} are {own}, but the model's are {other}")
        stamps, wanted = (
            to_days(one) if are_dates else np.asarray(one, float) for one in (self.times, times)
        )
        order = np.argsort(stamps)
        stamps, steps = stamps[order], np.diff(stamps[order])
        starts = stamps - np.append(steps[0], steps) / 2
        end = stamps[-1] + steps[-1] / 2
        if are_dates and (from_days(stamps) == from_days(stamps).astype("M8[M]")).all():
            starts, end = stamps, stamps[-1] + max(steps[-1], _LONGEST_MONTH)
        places = np.searchsorted(starts, wanted, "right") - 1
        return np.where((places >= 0) & (wanted <= end), order[places], -1)


def as_raster(
    given: Any, what: str, memory_limit: float | str | None = None, missing: Sequence[str] = ()
) -> Raster:
    """From a path, a `Grid` or a DataArray, which must say where its cells are."""
    if isinstance(given, Raster):
        return given

    def stacked(choose: Callable[[int], Any], times: np.ndarray) -> Raster:
        read = lru_cache(_LAYERS_KEPT)(lambda k: placed_grid(choose(k), what, memory_limit, missing))
        read(0)  # to refuse a bad one at once
        return Raster(what, read, times)

    clocks = [dim for dim in getattr(given, "dims", ()) if cf.is_time(given[dim]) and given.sizes[dim] > 1]
    if len(clocks) == 1 and given.ndim > 2 and (times := as_times(given[clocks[0]])) is not None:
        return stacked(lambda k: given.isel({clocks[0]: k}, drop=True), times)
    try:
        grid = placed_grid(given, what, memory_limit, missing)
    except SeveralTimesError as error:
        return stacked(lambda k: f"{os.fspath(given)}:{k + 1}", error.times)
    return Raster(what, lambda _: grid)
