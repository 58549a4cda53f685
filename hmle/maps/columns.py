"""Predictions under the names that files give them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from hmle.errors import InputError
from hmle.io.formats.base import Arrays
from hmle.io.rasters import Raster
from hmle.maps.axes import Canvas
from hmle.maps.cells import fill_canvas
from hmle.process import Process, posterior_of
from hmle.validation import as_level


def predict_columns(
    gp: Process,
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
    rasters: Mapping[str, Raster] = {},
    **boxes: Any,
) -> Arrays:
    """The mean, and what else is asked for, under the names that files give them.

    Boxes take any covariates that have `rasters` from those, and not from their centres.
    """
    options = {"covariates": covariates, "time": time, "include_noise": include_noise, **sides}
    extra = local_columns(gp, X) if local else {}
    if any(value is not None for value in boxes.values()):
        if len(exceeds):
            raise InputError("exceeds= holds at points, so it cannot go with block=")
        if rasters:
            options["covariates"] = {**covariates, **rasters}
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


def local_columns(gp: Process, X: Any, *_: Any) -> Arrays:
    """`GaussianProcess.local_variance`, under the names that files give it."""
    return by_variable(gp, dict(zip(("variance", "nugget"), gp.local_variance(X), strict=True)))


def average_columns(
    gp: Process, predict: Callable[[bool], Any], std: bool, quantiles: Sequence[float]
) -> Arrays:
    """The same for averages, which ``predict(return_std)`` gives."""
    if len(quantiles) and not posterior_of(gp).responses.is_linear:
        raise InputError(
            "after a transform or a link, an average has a mean and a standard deviation, but no quantiles"
        )
    mean, spread = predict(True) if std or len(quantiles) else (predict(False), np.empty(0))
    columns = {_quantile_name(q): mean + NormalDist().inv_cdf(as_level(q)) * spread for q in quantiles}
    return by_variable(gp, {"mean": mean} | ({"std": spread} if std else {}) | columns)


def _quantile_name(q: float) -> str:
    return "median" if q == 0.5 else f"q{q:.12g}"


def by_variable(gp: Process, columns: Arrays) -> Arrays:
    """Results with a column for each of several variables, under names such as ``zinc_mean``."""
    found = {
        f"{name}_{key}": cells[:, k] for k, name in enumerate(gp.variables_) for key, cells in columns.items()
    }
    return found or columns


def predict_layers(gp: Process, canvas: Canvas, **options: Any) -> Arrays:
    """`predict_columns` on a grid, whose sites never exist all at once."""
    return fill_canvas(gp, canvas, partial(predict_columns, gp, rasters=canvas.grids, **options))
