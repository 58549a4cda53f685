"""Predictions on a regular grid."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import InputError, require
from hmle.io.grid_writer import Arrays, to_xarray
from hmle.runtime.memory import memory_budget, require_memory
from hmle.runtime.threads import spans
from hmle.validation import as_finite

MAX_CELLS = 100_000_000
_CHUNK = 1_000_000


def check_grid_size(shape: Sequence[int], layers: int = 2, memory_limit: float | str | None = None) -> None:
    """Refuse a grid past the limits of dimension, size or memory."""
    if not 1 <= len(shape) <= 3:
        raise InputError(f"the grid has {len(shape)} dimensions, but the limit is 3")
    if not all(isinstance(size, Integral) and size >= 1 for size in shape):
        raise InputError(f"a grid's shape must be whole numbers of at least 1, not {shape}")
    cells = math.prod(map(int, shape))
    if cells > MAX_CELLS:
        raise InputError(
            f"the grid has {cells:,} cells, but the limit is {MAX_CELLS:,}; make it coarser, or split it"
        )
    # The writers hold a second copy.
    need = 2 * 8 * layers * cells
    require_memory(need, memory_budget(memory_limit), f"a grid of {cells:,} cells", "Make it coarser.")


def data_extent(X: np.ndarray, metric: str = "euclidean") -> np.ndarray:
    """The low and high end of each coordinate; on the sphere, of the shortest arc with every longitude."""
    extent = np.column_stack([X.min(axis=0), X.max(axis=0)])
    if metric == "sphere":
        for wrapped in (X[:, 0] % 360, (X[:, 0] + 180) % 360 - 180):
            if np.ptp(wrapped) < 0.9 * np.ptp(extent[0]):
                extent[0] = wrapped.min(), wrapped.max()
    return extent


def grid_axes(shape: Sequence[int], extent: ArrayLike, names: Sequence[str]) -> Arrays:
    """The cell centres of a grid given with x first, in the order of an array's dimensions: x last."""
    ends = as_finite(extent, "extent")
    if len(shape) != len(names):
        raise InputError(f"the grid has {len(shape)} dimensions, but the sites have {len(names)}")
    if ends.size != 2 * len(shape):
        raise InputError(
            f"the extent needs {2 * len(shape)} numbers: the low and high end of {', '.join(names)}"
        )
    axes = {}
    for name, size, (low, high) in zip(names, shape, ends.reshape(-1, 2), strict=True):
        if high < low or (high == low and size > 1):
            raise InputError(
                f"the extent of {name} runs from {low:g} to {high:g}; give the low end, then the high"
            )
        axes[name] = np.linspace(low, high, size) if size > 1 else np.array([(low + high) / 2])
    return dict(reversed(axes.items()))


def grid_shape(axes: Arrays) -> tuple[int, ...]:
    """The shape of an array on these axes."""
    return tuple(map(len, axes.values()))


def grid_sites(axes: Arrays, part: slice = slice(None)) -> np.ndarray:
    """The sites of some cells of the flattened grid, with x first."""
    shape = grid_shape(axes)
    indices = np.unravel_index(np.arange(*part.indices(math.prod(shape))), shape)
    return np.column_stack([axis[index] for axis, index in zip(axes.values(), indices, strict=True)][::-1])


def coordinate_names(gp: Any) -> list[str]:
    """The names of a fitted model's coordinates: those of its table, or else the usual ones."""
    usual = ("lon", "lat") if gp.metric == "sphere" else "xyz"[: model_sites(gp).shape[1]]
    features = list(getattr(gp, "feature_names_in_", ()))
    return list(gp.metadata_.get("coords") or (features if len(features) == len(usual) else usual))


def model_sites(gp: Any) -> np.ndarray:
    """A fitted model's sites."""
    if not hasattr(gp, "X_train_"):
        raise InputError("the model is not fitted yet; call fit first")
    return gp.X_train_


def model_axes(gp: Any, shape: Sequence[int], extent: ArrayLike | None = None) -> Arrays:
    """A grid for a fitted model, by default over its data."""
    extent = data_extent(model_sites(gp), gp.metric) if extent is None else extent
    return grid_axes(shape, extent, coordinate_names(gp))


def as_model_input(gp: Any, X: np.ndarray) -> Any:
    """Sites in the form that the model was fitted to, which may have been a DataFrame."""
    if gp.n_features_in_ != X.shape[1]:
        raise InputError("a model with covariate_columns needs them in X: call its predict method in Python")
    if not hasattr(gp, "feature_names_in_"):
        return X
    import pandas

    return pandas.DataFrame(X, columns=gp.feature_names_in_)


def predict_columns(
    gp: Any,
    X: np.ndarray,
    covariates: np.ndarray | None = None,
    *,
    std: bool = True,
    quantiles: Sequence[float] = (),
    include_noise: bool = False,
) -> Arrays:
    """The mean, and what else is asked for, under the names that files give them."""
    X, options = as_model_input(gp, X), {"covariates": covariates, "include_noise": include_noise}
    if std:
        columns = dict(zip(("mean", "std"), gp.predict(X, return_std=True, **options), strict=True))
    else:
        columns = {"mean": gp.predict(X, **options)}
    if len(quantiles):
        names = ["median" if q == 0.5 else f"q{q:.12g}" for q in quantiles]
        columns |= dict(zip(names, gp.predict_quantiles(X, quantiles, **options).T, strict=True))
    return columns


def predict_layers(gp: Any, axes: Arrays, **options: Any) -> Arrays:
    """`predict_columns` on a grid, whose sites never exist all at once."""
    shape = grid_shape(axes)
    layers: Arrays = {}
    for part in spans(math.prod(shape), _CHUNK):
        for name, column in predict_columns(gp, grid_sites(axes, part), **options).items():
            if name not in layers:
                layers[name] = np.empty(shape)
            layers[name].reshape(-1)[part] = column
    return layers


def predict_grid(
    gp: Any,
    shape: Sequence[int],
    *,
    extent: ArrayLike | None = None,
    quantiles: Sequence[float] = (),
    include_noise: bool = False,
) -> Any:
    """Krige onto a regular grid.

    Parameters
    ----------
    gp : GaussianProcess
        A fitted model without covariates.
    shape : sequence of int
        The number of cells along each coordinate, x first.
    extent : sequence of float, optional
        The first and last cell centre of each coordinate: (xmin, xmax, ymin, ymax). By default the data's.
    quantiles : sequence of float
        Probabilities, each of which adds a layer such as ``q0.975`` or ``median``.
    include_noise : bool
        Describe a new observation, not the field.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``std``, with the dimensions (y, x).
    """
    require("xarray", "netcdf")
    shape = np.atleast_1d(shape).tolist()
    check_grid_size(shape, 2 + len(quantiles), gp.memory_limit)
    axes = model_axes(gp, shape, extent)
    return to_xarray(predict_layers(gp, axes, quantiles=quantiles, include_noise=include_noise), axes)
