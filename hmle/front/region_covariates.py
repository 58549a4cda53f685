"""The covariates at the points of some regions: from rasters, from a row for each site, or one for each
region.
"""

import os
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.front.model_schema import ModelSchema
from hmle.front.targets import ModelSites, read_checked_targets, read_covariates, read_sites, read_times
from hmle.geometry.grid import Grid
from hmle.geometry.regions import Region, SiteList
from hmle.io.rasters import Raster, as_raster
from hmle.io.schema import Variable
from hmle.kriging.region_rules import Covariates, RowsByRegion
from hmle.names import fold


def read_region_covariates(
    model: ModelSchema, given: Any, regions: Sequence[Region], times: np.ndarray
) -> Covariates:
    """`times` has a row for each region, and a column if the model has times."""
    if isinstance(given, Mapping):
        return _from_mapping(model, given, len(regions), times)
    if given is None and model.time_covariate:
        return _from_mapping(model, {}, len(regions), times)
    if given is not None and all(isinstance(one, SiteList) for one in regions):
        sizes = [len(one.rule(0).sites) for one in regions]
        if (by_site := _by_site(model, given, sizes)) is not None:
            return by_site
    rows = read_covariates(model, given, len(regions))
    model.check_covariates(rows)
    _warn_of_averaged(model, model.covariate_labels)
    return RowsByRegion(rows)


def read_block_centres(
    model: ModelSchema, X: Any, given: Any, time: Any
) -> tuple[np.ndarray, Covariates, np.ndarray]:
    """The sites of some boxes, their covariates, and a column of any times."""
    if isinstance(given, Mapping):
        sites = X.sites if isinstance(X, ModelSites) else read_sites(model, X)
        times = read_times(model, time, len(sites))
        return sites, _from_mapping(model, given, len(sites), times), times
    sites, rows, times = read_checked_targets(model, X, given, time)
    _warn_of_averaged(model, model.covariate_labels)
    return sites, RowsByRegion(rows), times


class _RowsBySite(Covariates):
    def __init__(self, rows: list[np.ndarray]) -> None:
        self._rows = rows

    def at(self, regions: np.ndarray, sizes: np.ndarray, sites: np.ndarray) -> np.ndarray:
        return np.concatenate([self._rows[k] for k in regions.tolist()])


def _by_site(model: ModelSchema, given: Any, sizes: list[int]) -> Covariates | None:
    """One table for all the sites, or a list with one for each region."""
    lengths = [np.shape(one)[:1] for one in given] if isinstance(given, list | tuple) else []
    # A list of rows, one for each region, could have those lengths by chance.
    could_be_rows = set(lengths) == {(len(model.covariate_labels),)} and np.ndim(given[0]) == 1
    if lengths == [(size,) for size in sizes] and not could_be_rows:
        rows = np.concatenate(
            [read_covariates(model, own, size) for own, size in zip(given, sizes, strict=True)]
        )
    elif isinstance(given, Sized) and len(given) == sum(sizes):
        rows = read_covariates(model, given, sum(sizes))
    else:
        return None
    model.check_covariates(rows)
    return _RowsBySite(np.split(rows, np.cumsum(sizes)[:-1]))


def _warn_of_averaged(model: ModelSchema, names: Sequence[str]) -> None:
    """The mean of a curve is not the curve of the mean.

    A class or a time may well hold for a whole region.
    """
    kinds = dict(zip(model.covariate_labels, model.columns.covariates, strict=True))
    numbers = [name for name in names if kinds[name].kind != "date" and not kinds[name].levels]
    numbers = [name for name in numbers if name != model.time_covariate]
    if numbers and (model.posterior.data.design or not model.posterior.responses.is_linear):
        warn(
            f"One value of {' and '.join(numbers)} stands for each region. After a transform, a link or a "
            "formula, that is right only if it is the same all over the region. Otherwise give its raster, "
            "or a row for each site."
        )


def _is_raster(given: Any, variable: Variable) -> bool:
    if isinstance(given, str):
        return given not in variable.levels and variable.kind != "date"
    return isinstance(given, os.PathLike | Grid | Raster) or len(getattr(given, "dims", ())) > 1


def _from_mapping(model: ModelSchema, given: Mapping[str, Any], count: int, times: np.ndarray) -> Covariates:
    keys = {fold(str(key)): key for key in given}
    clock = model.columns.time.decode(times[:, 0]) if model.columns.time else None
    sources: dict[str, Any] = {}
    for name, variable in zip(model.covariate_labels, model.columns.covariates, strict=True):
        if fold(name) not in keys and name != model.time_covariate:
            if name in model.group_labels:
                continue
            raise InputError(f"covariates= lacks {name}; it has {', '.join(map(str, given)) or 'nothing'}")
        own: Any = given[keys[fold(name)]] if fold(name) in keys else clock
        if _is_raster(own, variable):
            sources[name] = as_raster(own, f"the grid of {name}", model.estimator.memory_limit)
        elif np.shape(own) in ((), (count,)):
            sources[name] = pd.Series([own] * count if np.ndim(own) == 0 else own).reset_index(drop=True)
        else:
            raise InputError(
                f"the covariate {name} must be a raster, one value, or one for each of the {count} regions"
            )
    _warn_of_averaged(model, [name for name, own in sources.items() if not isinstance(own, Raster)])
    if any(isinstance(own, Raster) for own in sources.values()):
        return _FromRasters(model, sources, clock)
    rows = read_covariates(model, pd.DataFrame(sources) if sources else None, count)
    model.check_covariates(rows)
    return RowsByRegion(rows)


class _FromRasters(Covariates):
    """`sources` has a raster or a value for each region, by each covariate's name."""

    is_mapped = True

    def __init__(self, model: ModelSchema, sources: Mapping[str, Any], times: Any) -> None:
        self._model = model
        self._sources = sources
        self._times = times
        self._is_checked = False

    def at(self, regions: np.ndarray, sizes: np.ndarray, sites: np.ndarray) -> np.ndarray:
        model, owners = self._model, np.repeat(regions, sizes)
        places, times = sites[:, model.map_order], None if self._times is None else self._times[owners]
        columns = {}
        for name, source in self._sources.items():
            if isinstance(source, Raster):
                columns[name] = model.known_classes(name, source.at(places, model.working_crs, times))[0]
            else:
                columns[name] = source.array[owners]
        frame = pd.DataFrame(columns)
        known = frame.notna().all(axis=1).to_numpy()
        rows = np.full((len(sites), len(model.columns.terms)), np.nan)
        rows[known] = read_covariates(model, frame[known], int(known.sum()))
        if not self._is_checked:
            self._is_checked = True
            model.check_covariates(rows[known])
        return rows
