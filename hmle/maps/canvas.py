"""The cells on which a fitted model is mapped."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import InputError
from hmle.front.targets import read_times
from hmle.geometry.crs import as_wkt, axis_names, crs_metric, crs_name, is_geographic, reproject, same_crs
from hmle.io.dates import from_days, to_days
from hmle.io.formats.base import Arrays
from hmle.io.grid_writer import check_crs
from hmle.io.overlay import Mask, grid_crs, template_grid
from hmle.io.rasters import Raster, as_raster
from hmle.maps.axes import Canvas, check_grid_size, data_extent, grid_axes, lattice_axes
from hmle.names import fold
from hmle.process import Process, schema_of


def make_canvas(
    gp: Process,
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
    model = schema_of(gp)
    order, crs, layers = model.map_order, as_wkt(crs), layers * (len(gp.variables_) or 1)
    names, sites = [model.coordinate_names[k] for k in order], gp.X_train_[:, order]
    grids = _match_grids(gp, covariate_grids or {}, missing)
    if times is not None:
        times = [times] if np.ndim(times) == 0 else times
        times, layers = read_times(model, times, len(times))[:, 0], layers * len(times)
        if not len(times) or (np.diff(times) <= 0).any():
            raise InputError("times= must be one or more, in rising order")
        assert model.columns.time  # or `read_times` would have refused
        times = model.columns.time.decode(times)
    if like is not None and (shape is not None or extent is not None):
        raise InputError("like= sets the cells, so give neither a number of cells nor extent= with it")
    if like is not None:
        like = template_grid(like, "like=", gp.memory_limit)
    elif shape is None and extent is None and grids:
        like = next(iter(grids.values())).layer(0)
    elif shape is None:
        raise InputError("give the number of cells along each axis, or a raster as like=")
    if like is None:
        shape = [shape] if np.asarray(shape, object).ndim == 0 else list(shape)
        check_grid_size(shape, layers=0)
        if crs and not model.columns.crs:  # it can only name the model's own system
            crs_metric(crs, sites, gp.metric_)
    else:
        check_grid_size(like.values.shape, layers=0)
        if like.values.ndim != len(names):
            raise InputError(f"the raster has {like.values.ndim} dimensions, but the sites have {len(names)}")
        if crs and like.crs and not same_crs(crs, like.crs):
            raise InputError(f"the raster is in {crs_name(like.crs)}, but crs= names {crs_name(crs)}")
        own_globe = like.geographic and not like.crs and gp.metric_ == "sphere"
        crs = crs or (None if own_globe else grid_crs(like))
    crs = (
        crs
        or model.columns.crs
        or next((raster.layer(0).crs for raster in grids.values() if gp.metric_ != "sphere"), None)
    )
    own = model.working_crs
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


def _match_grids(gp: Process, given: Mapping[str, Any], missing: Sequence[str]) -> dict[str, Raster]:
    if not isinstance(given, Mapping):
        raise InputError("covariate_grids must be a dict from each covariate's name to its raster")
    model = schema_of(gp)
    names = [name for name in model.covariate_labels if name != model.time_covariate]
    keys: dict[Any, Any] = {fold(str(key)): key for key in given} | {key: key for key in given}
    found: dict[str, Any] = {name: keys.get(name, keys.get(fold(name))) for name in names}
    found = {name: key for name, key in found.items() if key is not None or name not in model.group_labels}
    if absent := [name for name, key in found.items() if key is None]:
        raise InputError(
            f"a grid has no values of {', '.join(absent)}; give a raster of each with "
            f"covariate_grids={{'{absent[0]}': 'FILE'}}, or predict at a table of sites"
        )
    if unknown := [key for key in given if key not in found.values()]:
        if unknown[0] == model.time_covariate:
            raise InputError(f"the covariate {unknown[0]} is the model's time, so it needs no raster")
        raise InputError(f"the model has no covariate {unknown[0]}; it has {', '.join(names) or 'none'}")
    return {
        name: as_raster(given[key], f"the grid of {name}", gp.memory_limit, missing)
        for name, key in found.items()
    }


def dated_axes(gp: Process, canvas: Canvas) -> Arrays:
    """The axes as they are written: with dates where the model's coordinate had them, and any times first."""
    model = schema_of(gp)
    kinds = [model.columns.coordinates[k].kind for k in model.map_order][::-1]
    axes = {
        name: from_days(a) if kind == "date" else a
        for (name, a), kind in zip(canvas.axes.items(), kinds, strict=True)
    }
    if canvas.times is None or len(canvas.times) < 2:
        return axes
    are_dates = model.columns.time and model.columns.time.kind == "date"
    in_utc = from_days(to_days(canvas.times)) if are_dates else canvas.times
    return {"time": in_utc} | axes
