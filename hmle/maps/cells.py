"""Work on the cells of a map, a part at a time."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.front.targets import ModelSites
from hmle.io.formats.base import Arrays
from hmle.maps.axes import (
    Canvas,
    check_grid_size,
    grid_shape,
    grid_sites,
    layer_shape,
)
from hmle.process import Process, schema_of
from hmle.runtime.memory import memory_budget
from hmle.runtime.progress import progress
from hmle.runtime.threads import spans

_CHUNK = 1_000_000
_CHUNK_BYTES = 250e6  # of working memory; larger chunks are no faster
_FEWEST_IN_CHUNK = 1000  # smaller ones would spend their time on setting up
# Bytes that kriging takes at each site: for the site itself, and for the copies of each term of the trend.
_BYTES_PER_SITE, _BYTES_PER_TERM = 200, 48
_SAMPLE = 20_000  # cells that stand for a whole map

Compute = Callable[[ModelSites, Any, Any], Arrays]  # the results at some sites, covariates and times


def site_bytes(gp: Process) -> float:
    """The working memory for each site that is kriged. A category has a term for each of its levels."""
    data = schema_of(gp).posterior.data
    return _BYTES_PER_SITE + _BYTES_PER_TERM * max(data.whole_basis.shape[1] - 1, 0) * len(data.models)


def sites_at_once(gp: Process, layers: int) -> int:
    """How many sites to krige in one go, so that the work takes a small part of the memory limit."""
    room = _CHUNK_BYTES if gp.memory_limit is None else min(_CHUNK_BYTES, memory_budget(gp.memory_limit) / 4)
    each = site_bytes(gp) + 8 * layers * max(len(gp.variables_), 1)
    return min(_CHUNK, max(int(room / each), _FEWEST_IN_CHUNK))


def cells_at_once(gp: Process, canvas: Canvas) -> int:
    """The same for the cells of a map, each of which is kriged at all its times."""
    return max(sites_at_once(gp, canvas.layers // canvas.repeats) // canvas.repeats, 1)


class OpenCells(NamedTuple):
    """Those of some cells that can have a value, at each time in turn."""

    kept: np.ndarray  # which they are, with a row for each time
    sites: np.ndarray  # as the model has them
    covariates: Any
    time: Any
    unseen: Counter[tuple[str, str]]  # the others that have a new class, by covariate and class

    def warn_of_gaps(self) -> None:
        """For those of a whole map."""
        _check_gaps(len(self.sites), self.unseen)


def open_cells(gp: Process, canvas: Canvas, part: slice = slice(None)) -> OpenCells:
    """Of this part of the flattened grid."""
    places, crs = grid_sites(canvas.axes, part), canvas.crs
    model = schema_of(gp)
    if crs is None and (canvas.mask or canvas.grids):
        crs = model.working_crs
    sites = model.into_model_crs(places[:, model.map_order], canvas.crs)
    kept = ~np.isnan(sites).any(axis=1) & (canvas.mask(places, crs) if canvas.mask else True)
    cells = np.tile(np.flatnonzero(kept), canvas.repeats)
    time = None if canvas.times is None else canvas.times.repeat(kept.sum())
    numbers = np.arange(*part.indices(math.prod(grid_shape(canvas.axes))))
    values, unseen = pd.DataFrame(index=pd.Index(numbers[cells], name="cell")), Counter[tuple[str, str]]()
    for name, raster in canvas.grids.items():
        values[name], new = model.known_classes(name, raster.at(places[cells], crs, time))
        unseen += new
    known = values.notna().all(axis=1).to_numpy()
    all_kept = np.tile(kept, (canvas.repeats, 1))
    all_kept[all_kept] = known
    time = None if time is None else time[known]
    return OpenCells(all_kept, sites[cells[known]], _with_time(gp, values[known], time), time, unseen)


def warn_of_classes(unseen: Counter[tuple[str, str]], places: str) -> None:
    """Tell what `known_classes` has counted among these `places`, such as "cells"."""
    for name in dict.fromkeys(name for name, _ in unseen):
        own = {label: count for (other, label), count in unseen.items() if other == name}
        labels = ", ".join(list(own)[:9]) + ", …" * (len(own) > 9)
        warn(
            f"The fit never saw the class{'es' * (len(own) > 1)} {labels} of {name}, so "
            f"{sum(own.values()):,} {places} stay empty."
        )


def _check_gaps(count: int, unseen: Counter[tuple[str, str]]) -> None:
    warn_of_classes(unseen, "cells")
    if not count:
        raise InputError(
            "no cell of the grid lies inside the mask and has every covariate. Are they all in one "
            "coordinate system?"
        )


def computed_parts(
    gp: Process, canvas: Canvas, compute: Compute, size: int
) -> Iterator[tuple[slice, Arrays]]:
    """Each part of the flattened grid that has any result, with those in a row for each time."""
    count, total, unseen = 0, math.prod(grid_shape(canvas.axes)), Counter[tuple[str, str]]()
    # A map in one part has the bars of its own steps.
    with progress("Mapping", total) if total > size else nullcontext(lambda _: None) as advance:
        for part in spans(total, size):
            cells = open_cells(gp, canvas, part)
            count, unseen = count + len(cells.sites), unseen + cells.unseen
            if len(cells.sites):
                found = compute(ModelSites(cells.sites, False, canvas.crs), cells.covariates, cells.time)
                yield part, {name: _with_gaps(column, cells.kept) for name, column in found.items()}
            advance(part.stop - part.start)
    _check_gaps(count, unseen)
    schema_of(gp).check_reach(open_cells(gp, canvas, slice(None, None, total // _SAMPLE | 1)).sites)


def _with_gaps(column: np.ndarray, kept: np.ndarray) -> np.ndarray:
    cells = np.full(kept.shape, np.nan)
    cells[kept] = column
    return cells


def check_cells(gp: Process, canvas: Canvas) -> None:
    """Refuse a map whose layers cannot all be held."""
    check_grid_size(grid_shape(canvas.axes), canvas.layers, gp.memory_limit)


def fill_canvas(gp: Process, canvas: Canvas, compute: Compute, chunk: int | None = None) -> Arrays:
    """The results on a grid, with NaN outside the mask and where a covariate lacks."""
    check_cells(gp, canvas)
    layers: Arrays = {}
    for part, found in computed_parts(gp, canvas, compute, chunk or cells_at_once(gp, canvas)):
        for name, cells in found.items():
            if name not in layers:
                layers[name] = np.full(layer_shape(canvas), np.nan)
            layers[name].reshape(canvas.repeats, -1)[:, part] = cells
    return layers


def _with_time(gp: Process, covariates: pd.DataFrame, time: np.ndarray | None) -> pd.DataFrame | None:
    """All the model's covariates in their order, or None: those from rasters, and one that is the time."""
    model = schema_of(gp)
    if (name := model.time_covariate) is not None and time is not None:
        covariates = covariates.assign(**{name: time})
        covariates = covariates[[label for label in model.covariate_labels if label in covariates]]
    return covariates if len(covariates.columns) else None
