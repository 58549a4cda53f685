"""Predictions on a regular grid."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmle import placement
from hmle.arguments import ModelSites, read_times
from hmle.errors import InputError, require, warn
from hmle.geometry.crs import as_wkt, axis_names, crs_metric, crs_name, is_geographic, reproject, same_crs
from hmle.geometry.grid import Grid
from hmle.io.dates import from_days, is_date, to_days
from hmle.io.formats.base import Arrays
from hmle.io.gap_codes import as_codes
from hmle.io.grid_writer import check_crs, to_xarray
from hmle.io.overlay import Mask, as_mask, grid_crs, placed_grid, sample, template_grid
from hmle.io.table import Table
from hmle.names import GEOGRAPHIC, fold
from hmle.runtime.memory import memory_budget, require_memory
from hmle.runtime.threads import spans
from hmle.validation import as_finite, as_level

MAX_CELLS = 100_000_000
_CHUNK = 1_000_000
_CHUNK_BYTES = 250e6  # of working memory; larger chunks are no faster
_FEWEST_IN_CHUNK = 1000  # smaller ones would spend their time on setting up
# Bytes that kriging takes at each site: for the site itself, and for the copies of each term of the trend.
_BYTES_PER_SITE, _BYTES_PER_TERM = 200, 48
_SAMPLE = 20_000  # cells that stand for a whole map


class Canvas(NamedTuple):
    """The cells of a map, and what lies under them."""

    axes: Arrays  # the cells' centres in the order of an array's dimensions: x last
    crs: str | None = None  # theirs, where a file, the user or the model's data gave one
    mask: Mask | None = None
    grids: Mapping[str, Grid] = {}  # for the model's covariates, in their order
    times: np.ndarray | None = None  # numbers or dates; several give the layers a first axis
    layers: int = 2  # results for each cell, over all variables and times


def check_grid_size(shape: Sequence[int], layers: int = 2, memory_limit: float | str | None = None) -> None:
    """Refuse a grid past the limits of dimension, size or memory."""
    if not all(isinstance(size, Integral) and size >= 1 for size in shape):
        raise InputError(
            f"a grid's shape must be the number of cells along each axis, as in (500, 400), not "
            f"{shape!r:.80}. Place the cells with extent= or like="
        )
    if not 1 <= len(shape) <= 3:
        raise InputError(f"the grid has {len(shape)} dimensions, but the limit is 3")
    cells = math.prod(map(int, shape))
    if cells > MAX_CELLS:
        raise InputError(
            f"the grid has {cells:,} cells, but the limit is {MAX_CELLS:,}; make it coarser, or split it"
        )
    # The writers hold a second copy.
    need = 2 * 8 * layers * cells
    job = f"a grid of {cells:,} cells" + f" and {layers:,} layers" * (layers > 2)
    require_memory(need, memory_budget(memory_limit), job, "Make it coarser.")


def site_bytes(gp: Any) -> float:
    """The working memory for each site that is kriged. A category has a term for each of its levels."""
    return _BYTES_PER_SITE + _BYTES_PER_TERM * len(gp._schema.terms) * max(len(gp.variables_), 1) ** 2


def sites_at_once(gp: Any, layers: int) -> int:
    """How many sites to krige in one go, so that the work takes a small part of the memory limit."""
    room = _CHUNK_BYTES if gp.memory_limit is None else min(_CHUNK_BYTES, memory_budget(gp.memory_limit) / 4)
    each = site_bytes(gp) + 8 * layers * max(len(gp.variables_), 1)
    return min(_CHUNK, max(int(room / each), _FEWEST_IN_CHUNK))


def data_extent(X: np.ndarray, metric: str = "euclidean") -> np.ndarray:
    """The low and high end of each coordinate; on the sphere, of the shortest arc with every longitude."""
    extent = np.column_stack([X.min(axis=0), X.max(axis=0)])
    if metric == "sphere":
        for wrapped in (X[:, 0] % 360, (X[:, 0] + 180) % 360 - 180):
            if np.ptp(wrapped) < 0.9 * np.ptp(extent[0]) or np.ptp(extent[0]) > 360:
                extent[0] = wrapped.min(), wrapped.max()
    return extent


def grid_axes(shape: Sequence[int], extent: Any, names: Sequence[str], degrees: bool = False) -> Arrays:
    """The cell centres of a grid given with x first, in the order of an array's dimensions: x last."""
    ends = as_finite([_as_end(end) for end in np.ravel(np.asarray(extent, object))], "extent=")
    if len(shape) != len(names):
        raise InputError(f"the grid has {len(shape)} dimensions, but the sites have {len(names)}")
    if ends.size != 2 * len(shape):
        raise InputError(
            f"extent= needs {2 * len(shape)} numbers: the low and high end of {', '.join(names)}"
        )
    if degrees and ends[1] < ends[0]:  # eastwards, across the date line
        ends[1] += 360
    axes = {}
    for name, size, (low, high) in zip(names, shape, ends.reshape(-1, 2), strict=True):
        if high < low or (high == low and size > 1):
            raise InputError(
                f"the extent of {name} runs from {low:g} to {high:g}; give the low end, then the high"
            )
        axes[name] = np.linspace(low, high, size) if size > 1 else np.array([(low + high) / 2])
    return dict(reversed(axes.items()))


def _as_end(end: Any) -> Any:
    return to_days(np.array([end], object))[0] if is_date(end) else end


def grid_shape(axes: Arrays) -> tuple[int, ...]:
    """The shape of an array on these axes."""
    return tuple(map(len, axes.values()))


def layer_shape(canvas: Canvas) -> tuple[int, ...]:
    """The shape of a result on a canvas."""
    return (
        *(() if canvas.times is None or len(canvas.times) < 2 else (len(canvas.times),)),
        *grid_shape(canvas.axes),
    )


def grid_sites(axes: Arrays, part: slice = slice(None)) -> np.ndarray:
    """The sites of some cells of the flattened grid, with x first."""
    shape = grid_shape(axes)
    indices = np.unravel_index(np.arange(*part.indices(math.prod(shape))), shape)
    return np.column_stack([axis[index] for axis, index in zip(axes.values(), indices, strict=True)][::-1])


def lattice_axes(grid: Grid, names: Sequence[str] | None = None) -> Arrays:
    """A grid's own cell centres under these names, which start with x's; by default those of its system."""
    if names is None:
        horizontal = axis_names(grid.crs) if grid.crs else GEOGRAPHIC
        names = (*horizontal, "z") if grid.geographic else "xyz"
    centres = dict(zip(grid.lattice.columns, grid.lattice.coordinates(), strict=True))
    return {names[column]: centres[column] for column in sorted(centres, reverse=True)}


def make_canvas(
    gp: Any,
    shape: Any = None,
    extent: ArrayLike | None = None,
    *,
    like: Any = None,
    mask: Mask | None = None,
    covariate_grids: Mapping[str, Any] | None = None,
    crs: Any = None,
    layers: int = 2,
    times: Any = None,
    missing: Sequence[str] = (),
) -> Canvas:
    """The cells for a fitted model: those of a raster, or so many over an extent or over the data."""
    order, crs, layers = placement.map_order(gp), as_wkt(crs), layers * (len(gp.variables_) or 1)
    names, sites = [placement.coordinate_names(gp)[k] for k in order], gp.X_train_[:, order]
    grids = _match_grids(gp, covariate_grids or {}, missing)
    if times is not None:
        times = [times] if np.ndim(times) == 0 else times
        times, layers = read_times(gp, times, len(times))[:, 0], layers * len(times)
        if not len(times) or (np.diff(times) <= 0).any():
            raise InputError("times= must be one or more, in rising order")
        times = gp._schema.time.decode(times)
    if like is not None and (shape is not None or extent is not None):
        raise InputError("like= sets the cells, so give neither a number of cells nor extent= with it")
    if like is not None:
        like = template_grid(like, "like=", gp.memory_limit)
    elif shape is None and extent is None and grids:
        like = next(iter(grids.values()))
    elif shape is None:
        raise InputError("give the number of cells along each axis, or a raster as like=")
    if like is None:
        shape = [shape] if np.asarray(shape, object).ndim == 0 else list(shape)
        check_grid_size(shape, layers, gp.memory_limit)
        if crs and not gp._schema.crs:  # it can only name the model's own system
            crs_metric(crs, sites, gp.metric_)
    else:
        check_grid_size(like.values.shape, layers, gp.memory_limit)
        if like.values.ndim != len(names):
            raise InputError(f"the raster has {like.values.ndim} dimensions, but the sites have {len(names)}")
        if crs and like.crs and not same_crs(crs, like.crs):
            raise InputError(f"the raster is in {crs_name(like.crs)}, but crs= names {crs_name(crs)}")
        own_globe = like.geographic and not like.crs and gp.metric_ == "sphere"
        crs = crs or (None if own_globe else grid_crs(like))
    crs = crs or gp._schema.crs or next((grid.crs for grid in grids.values() if gp.metric_ != "sphere"), None)
    own = placement.working_crs(gp)
    if crs and own and axis_names(crs) != axis_names(own):
        names[:2] = axis_names(crs)
    degrees = is_geographic(crs) if crs else gp.metric_ == "sphere"
    if like is not None:
        axes = lattice_axes(like, names)
    else:
        box = data_extent(reproject(sites, crs and own, crs), "sphere" if degrees else "euclidean")
        axes = grid_axes(shape, box if extent is None else extent, names, degrees)
    if crs:
        check_crs(axes, crs)
    return Canvas(axes, crs, mask, grids, times, layers)


def _match_grids(gp: Any, given: Mapping[str, Any], missing: Sequence[str]) -> dict[str, Grid]:
    if not isinstance(given, Mapping):
        raise InputError("covariate_grids must be a dict from each covariate's name to its raster")
    names = [name for name in placement.covariate_labels(gp) if name != placement.time_covariate(gp)]
    keys: dict[Any, Any] = {fold(str(key)): key for key in given} | {key: key for key in given}
    found: dict[str, Any] = {name: keys.get(name, keys.get(fold(name))) for name in names}
    if absent := [name for name, key in found.items() if key is None]:
        raise InputError(
            f"a grid has no values of {', '.join(absent)}; give a raster of each with "
            f"covariate_grids={{'{absent[0]}': 'FILE'}}, or predict at a table of sites"
        )
    if unknown := [key for key in given if key not in found.values()]:
        if unknown[0] == placement.time_covariate(gp):
            raise InputError(f"the covariate {unknown[0]} is the model's time, so it needs no raster")
        raise InputError(f"the model has no covariate {unknown[0]}; it has {', '.join(names) or 'none'}")
    return {
        name: placed_grid(given[key], f"the grid of {name}", gp.memory_limit, missing)
        for name, key in found.items()
    }


class Cells(NamedTuple):
    """Those of some cells that can have a value."""

    kept: np.ndarray  # which they are
    sites: np.ndarray  # as the model has them
    covariates: Any
    unseen: Counter[tuple[str, str]]  # the others that have a new class, by covariate and class


def open_cells(gp: Any, canvas: Canvas, part: slice = slice(None)) -> Cells:
    """Of this part of the flattened grid."""
    places, crs = grid_sites(canvas.axes, part), canvas.crs
    if crs is None and (canvas.mask or canvas.grids):
        crs = placement.working_crs(gp)
    sites = placement.into_model_crs(gp, places[:, placement.map_order(gp)], canvas.crs)
    kept = ~np.isnan(sites).any(axis=1) & (canvas.mask(places, crs) if canvas.mask else True)
    index = pd.RangeIndex(*part.indices(math.prod(grid_shape(canvas.axes))), name="cell")
    values, unseen = pd.DataFrame(index=index), Counter[tuple[str, str]]()
    for name, grid in canvas.grids.items():
        values[name], new = known_classes(gp, name, np.where(kept, sample(grid, places, crs), np.nan))
        unseen += new
    kept &= values.notna().all(axis=1).to_numpy()
    return Cells(kept, sites[kept], values[kept], unseen)


def known_classes(gp: Any, name: str, values: Any) -> tuple[Any, Counter[tuple[str, str]]]:
    """A covariate's values, with a gap for each class that the fit never saw; and a count of those."""
    levels = gp._schema.covariates[placement.covariate_labels(gp).index(name)].levels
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
    gp: Any, canvas: Canvas, compute: Callable[[Any, Any, Any], Arrays], chunk: int | None = None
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
    placement.check_reach(gp, open_cells(gp, canvas, slice(None, None, cells // _SAMPLE | 1)).sites)
    return layers


def _with_time(gp: Any, covariates: pd.DataFrame, time: np.ndarray | None) -> pd.DataFrame | None:
    """All the model's covariates in their order, or None: those from rasters, and one that is the time."""
    if (name := placement.time_covariate(gp)) is not None and time is not None:
        covariates = covariates.assign(**{name: time})[placement.covariate_labels(gp)]
    return covariates if len(covariates.columns) else None


def predict_columns(
    gp: Any,
    X: Any,
    covariates: Any = None,
    time: Any = None,
    *,
    std: bool = True,
    quantiles: Sequence[float] = (),
    include_noise: bool = False,
    local: bool = False,
    exceeds: Sequence[float] = (),
    sides: Mapping[str, Any] = {},
    **boxes: Any,
) -> Arrays:
    """The mean, and what else is asked for, under the names that files give them."""
    options = {"covariates": covariates, "time": time, "include_noise": include_noise, **sides}
    extra = local_columns(gp, X) if local else {}
    if any(value is not None for value in boxes.values()):
        if len(exceeds):
            raise InputError("exceeds= holds at points, so it cannot go with block=")
        return average_columns(gp, partial(gp.predict, X, **options, **boxes), std, quantiles) | extra
    if std:
        columns = dict(zip(("mean", "std"), gp.predict(X, return_std=True, **options), strict=True))
    else:
        columns = {"mean": gp.predict(X, **options)}
    if len(quantiles):
        found = np.moveaxis(gp.predict_quantiles(X, quantiles, **options), -1, 0)
        columns |= dict(zip(map(_quantile_name, quantiles), found, strict=True))
    columns |= {f"above_{level:.12g}": gp.predict_exceedance(X, level, **options) for level in exceeds}
    return by_variable(gp, columns) | extra


def local_columns(gp: Any, X: Any, *_: Any) -> Arrays:
    """`GaussianProcess.local_variance`, under the names that files give it."""
    return by_variable(gp, dict(zip(("variance", "nugget"), gp.local_variance(X), strict=True)))


def average_columns(gp: Any, predict: Callable[[bool], Any], std: bool, quantiles: Sequence[float]) -> Arrays:
    """The same for averages, which ``predict(return_std)`` gives."""
    if len(quantiles) and gp._fitted.transform:
        raise InputError(
            "after a transform or a link, an average has a mean and a standard deviation, but no quantiles"
        )
    mean, spread = predict(True) if std or len(quantiles) else (predict(False), np.empty(0))
    columns = {_quantile_name(q): mean + NormalDist().inv_cdf(as_level(q)) * spread for q in quantiles}
    return by_variable(gp, {"mean": mean} | ({"std": spread} if std else {}) | columns)


def _quantile_name(q: float) -> str:
    return "median" if q == 0.5 else f"q{q:.12g}"


def by_variable(gp: Any, columns: Arrays) -> Arrays:
    """Results with a column for each of several variables, under names such as ``zinc_mean``."""
    found = {
        f"{name}_{key}": cells[:, k] for k, name in enumerate(gp.variables_) for key, cells in columns.items()
    }
    return found or columns


def predict_layers(gp: Any, canvas: Canvas, **options: Any) -> Arrays:
    """`predict_columns` on a grid, whose sites never exist all at once."""
    return fill_canvas(gp, canvas, partial(predict_columns, gp, **options))


def dated_axes(gp: Any, canvas: Canvas) -> Arrays:
    """The axes as they are written: with dates where the model's coordinate had them, and any times first."""
    kinds = [gp._schema.coordinates[k].kind for k in placement.map_order(gp)][::-1]
    axes = {
        name: from_days(a) if kind == "date" else a
        for (name, a), kind in zip(canvas.axes.items(), kinds, strict=True)
    }
    if canvas.times is None or len(canvas.times) < 2:
        return axes
    in_utc = from_days(to_days(canvas.times)) if gp._schema.time.kind == "date" else canvas.times
    return {"time": in_utc} | axes


def predict_grid(
    gp: Any,
    shape: Sequence[int] | None = None,
    *,
    extent: ArrayLike | None = None,
    quantiles: Sequence[float] = (),
    include_noise: bool = False,
    like: Any = None,
    mask: Any = None,
    covariate_grids: Mapping[str, Any] | None = None,
    crs: Any = None,
    block: ArrayLike | None = None,
    block_points: Any = None,
    times: Any = None,
    exceeds: Sequence[float] = (),
    missing: Sequence[float | str] = (),
) -> Any:
    """Krige onto a regular grid.

    Parameters
    ----------
    gp : GaussianProcess
        A fitted model.
    shape : sequence of int, optional
        The number of cells along each coordinate, x first. Without it, the cells are those of `like` or of
        the first covariate's raster.
    extent : sequence of float, optional
        The first and last cell centre of each coordinate: (xmin, xmax, ymin, ymax). By default the data's.
    quantiles : sequence of float
        Probabilities, each of which adds a layer such as ``q0.975`` or ``median``.
    include_noise : bool
        Describe a new observation, not the field.
    like : path, Grid or DataArray, optional
        A raster whose cells and coordinate system the map takes.
    mask : path, GeoDataFrame, shapely polygon, Grid or DataArray, optional
        Cells whose centres lie outside these polygons, or where this raster is 0 or empty, get NaN.
    covariate_grids : dict, optional
        A raster for each of the model's covariates, by name. Cells that one does not cover get NaN, and so
        do those of a class that the fit never saw.
    crs : str or pyproj.CRS, optional
        The grid's coordinate system; by default the model's.
    block, block_points
        As for `GaussianProcess.predict`: averages over boxes that are centred on the cells.
    times : number, date or a sequence of them, optional
        For a model with times. Several add the dimension ``time`` in front.
    exceeds : sequence of float
        Thresholds, each of which adds the probability of lying above it, as a layer such as ``above_500``.
    missing : float or sequence of float
        Codes for gaps in the covariates' rasters and in the mask, beside those that their files declare.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``std``, with the dimensions (y, x), and any coordinate system in ``spatial_ref``.
        Several variables get layers such as ``zinc_mean``.

    Examples
    --------
    >>> import hmle
    >>> gp = hmle.GaussianProcess(hmle.Matern(), fixed="all").fit([[0, 0], [2, 1]], [1.0, 3.0])
    >>> dict(hmle.io.predict_grid(gp, (5, 3)).sizes)
    {'y': 3, 'x': 5}
    """
    require("xarray", "netcdf")
    placement.model_sites(gp)
    quantiles = as_finite(quantiles, "quantiles").ravel().tolist()
    exceeds, codes = as_finite(exceeds, "exceeds").ravel().tolist(), as_codes(missing)
    mask = None if mask is None else as_mask(mask, memory_limit=gp.memory_limit, missing=codes)
    options = {"like": like, "mask": mask, "covariate_grids": covariate_grids, "crs": crs, "times": times}
    canvas = make_canvas(
        gp, shape, extent, layers=2 + len(quantiles) + len(exceeds), missing=codes, **options
    )
    layers = predict_layers(
        gp,
        canvas,
        quantiles=quantiles,
        include_noise=include_noise,
        block=block,
        block_points=block_points,
        exceeds=exceeds,
    )
    return to_xarray(layers, dated_axes(gp, canvas), crs=canvas.crs)
