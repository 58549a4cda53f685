"""Work on the cells of a map, a part at a time."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.front.targets import ModelSites
from hmle.gp import GaussianProcess, schema_of
from hmle.io.formats.base import Arrays
from hmle.io.overlay import sample
from hmle.io.table import Table
from hmle.maps.axes import (
    Canvas,
    grid_shape,
    grid_sites,
    layer_shape,
)
from hmle.runtime.memory import memory_budget
from hmle.runtime.threads import spans

_CHUNK = 1_000_000
_CHUNK_BYTES = 250e6  # of working memory; larger chunks are no faster
_FEWEST_IN_CHUNK = 1000  # smaller ones would spend their time on setting up
# Bytes that kriging takes at each site: for the site itself, and for the copies of each term of the trend.
_BYTES_PER_SITE, _BYTES_PER_TERM = 200, 48
_SAMPLE = 20_000  # cells that stand for a whole map


def site_bytes(gp: GaussianProcess) -> float:
    """The working memory for each site that is kriged. A category has a term for each of its levels."""
    return (
        _BYTES_PER_SITE + _BYTES_PER_TERM * len(schema_of(gp).columns.terms) * max(len(gp.variables_), 1) ** 2
    )


def sites_at_once(gp: GaussianProcess, layers: int) -> int:
    """How many sites to krige in one go, so that the work takes a small part of the memory limit."""
    room = _CHUNK_BYTES if gp.memory_limit is None else min(_CHUNK_BYTES, memory_budget(gp.memory_limit) / 4)
    each = site_bytes(gp) + 8 * layers * max(len(gp.variables_), 1)
    return min(_CHUNK, max(int(room / each), _FEWEST_IN_CHUNK))


class Cells(NamedTuple):
    """Those of some cells that can have a value."""

    kept: np.ndarray  # which they are
    sites: np.ndarray  # as the model has them
    covariates: Any
    unseen: Counter[tuple[str, str]]  # the others that have a new class, by covariate and class


def open_cells(gp: GaussianProcess, canvas: Canvas, part: slice = slice(None)) -> Cells:
    """Of this part of the flattened grid."""
    places, crs = grid_sites(canvas.axes, part), canvas.crs
    model = schema_of(gp)
    if crs is None and (canvas.mask or canvas.grids):
        crs = model.working_crs
    sites = model.into_model_crs(places[:, model.map_order], canvas.crs)
    kept = ~np.isnan(sites).any(axis=1) & (canvas.mask(places, crs) if canvas.mask else True)
    index = pd.RangeIndex(*part.indices(math.prod(grid_shape(canvas.axes))), name="cell")
    values, unseen = pd.DataFrame(index=index), Counter[tuple[str, str]]()
    for name, grid in canvas.grids.items():
        values[name], new = known_classes(gp, name, np.where(kept, sample(grid, places, crs), np.nan))
        unseen += new
    kept &= values.notna().all(axis=1).to_numpy()
    return Cells(kept, sites[kept], values[kept], unseen)


def known_classes(gp: GaussianProcess, name: str, values: Any) -> tuple[Any, Counter[tuple[str, str]]]:
    """A covariate's values, with a gap for each class that the fit never saw; and a count of those."""
    model = schema_of(gp)
    levels = model.columns.covariates[model.covariate_labels.index(name)].levels
    if not levels:
        return values, Counter()
    classes = Table(name, {name: values}, np.arange(len(values))).categories(name)
    new = [label for label in classes.categories if label not in levels]
    counts = classes.value_counts()
    return classes.remove_categories(new), +Counter({(name, label): int(counts[label]) for label in new})


def warn_of_classes(unseen: Counter[tuple[str, str]], places: str) -> None:
    """Tell what `known_classes` has counted among these `places`, such as "cells"."""
    for name in dict.fromkeys(name for name, _ in unseen):
        own = {label: count for (other, label), count in unseen.items() if other == name}
        labels = ", ".join(list(own)[:9]) + ", …" * (len(own) > 9)
        warn(
            f"The fit never saw the class{'es' * (len(own) > 1)} {labels} of {name}, so "
            f"{sum(own.values()):,} {places} stay empty."
        )


def fill_canvas(
    gp: GaussianProcess, canvas: Canvas, compute: Callable[[Any, Any, Any], Arrays], chunk: int | None = None
) -> Arrays:
    """``compute(X, covariates, time)`` on a grid, with NaN outside the mask and where a covariate lacks."""
    layers, count, cells = {}, 0, math.prod(grid_shape(canvas.axes))
    repeats, unseen = 1 if canvas.times is None else len(canvas.times), Counter[tuple[str, str]]()
    for part in spans(cells, chunk or max(sites_at_once(gp, canvas.layers // repeats) // repeats, 1)):
        kept, sites, covariates, new = open_cells(gp, canvas, part)
        count, unseen = count + len(sites), unseen + new
        if not len(sites):
            continue
        rows = np.tile(np.arange(len(sites)), repeats)
        time = None if canvas.times is None else canvas.times.repeat(len(sites))
        covariates = _with_time(gp, covariates.iloc[rows], time)
        for name, column in compute(ModelSites(sites[rows], whole=False), covariates, time).items():
            if name not in layers:
                layers[name] = np.full(layer_shape(canvas), np.nan)
            layers[name].reshape(repeats, -1)[:, part][:, kept] = column.reshape(repeats, -1)
    warn_of_classes(unseen, "cells")
    if not count:
        raise InputError(
            "no cell of the grid lies inside the mask and has every covariate. Are they all in one "
            "coordinate system?"
        )
    schema_of(gp).check_reach(open_cells(gp, canvas, slice(None, None, cells // _SAMPLE | 1)).sites)
    return layers


def _with_time(gp: GaussianProcess, covariates: pd.DataFrame, time: np.ndarray | None) -> pd.DataFrame | None:
    """All the model's covariates in their order, or None: those from rasters, and one that is the time."""
    model = schema_of(gp)
    if (name := model.time_covariate) is not None and time is not None:
        covariates = covariates.assign(**{name: time})[model.covariate_labels]
    return covariates if len(covariates.columns) else None
