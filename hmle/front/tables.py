"""The arguments of `fit` and `predict` as tables."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from hmle.errors import InputError, InputTypeError
from hmle.io.frames import as_frame, as_table
from hmle.io.table import Table
from hmle.io.times import as_one_column


def time_source(time: Any, n: int) -> tuple[Table, str]:
    """A table with the times of n sites, and its one column. One time stands for all."""
    table = as_table(
        pd.Series([time]).repeat(n).reset_index(drop=True) if np.ndim(time) == 0 else time, "time"
    )
    table = as_one_column(table)
    if len(table) != n or len(table.columns) != 1:
        raise InputError(
            f"time must be one value, or one for each of the {n} sites, but has shape {np.shape(time)}"
        )
    return table, next(iter(table.columns))


def sites_table(X: Any) -> Table:
    """X, be it an array, a frame or geometries."""
    frame = None if issparse(X) else as_frame(X, "X")
    if frame is not None:
        return as_table(frame, "X")
    if not (_is_plain(X) or np.ma.isMA(X) or _is_geometry(X)):
        from sklearn.utils.validation import check_array

        try:
            X = check_array(X, dtype=None, ensure_all_finite=False, ensure_min_samples=0)
        except (ValueError, TypeError) as error:
            raise InputTypeError(f"X cannot be used as a table of sites, of shape (n, d). {error}") from error
    return as_table(X, "X")


def _is_plain(X: Any) -> bool:
    """As the command line's arrays are. They need no check that is worth the import of scikit-learn."""
    return type(X) is np.ndarray and X.dtype == float and X.ndim == 2 and X.shape[1] > 0


def _is_geometry(X: Any) -> bool:
    return isinstance(X, list | np.ndarray) and np.iterable(X) and hasattr(next(iter(X), None), "geom_type")


def record_features(estimator: Any, X: Any) -> None:
    """Set what scikit-learn wants to know of X."""
    if _is_plain(X):
        estimator.n_features_in_ = X.shape[1]
    elif isinstance(X, pd.DataFrame) and all(type(name) is str for name in X.columns):
        estimator.n_features_in_ = X.shape[1]
        estimator.feature_names_in_ = np.array(X.columns, object)
    else:
        _validate(estimator, X, reset=True)


def check_features(estimator: Any, X: Any) -> None:
    """Refuse an X that differs from that record."""
    _validate(estimator, X, reset=False)


def _validate(estimator: Any, X: Any, **options: bool) -> None:
    from sklearn.utils.validation import validate_data

    frame = as_frame(X, "X")
    try:
        validate_data(estimator, X if frame is None else frame, skip_check_array=True, **options)
    except (ValueError, TypeError) as error:
        raise InputError(f"X cannot be used as a table of sites. {error}") from error


def covariates_table(covariates: Any, n: int) -> Table:
    """With no columns if there are none."""
    table = as_table(np.empty((n, 0)) if covariates is None else covariates, "covariates")
    if len(table) != n:
        raise InputError(f"covariates has {len(table)} rows, but there are {n} sites")
    return table
