"""Checks of user input, shared by every entry point."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import InputError

_COPY = 1e-6  # of a variable's spread: what is left of it beside the others, after rounding in a file


class RowNames(NamedTuple):
    """How messages name rows: by their position, their label in a frame, or their line in a file."""

    word: str = "row"
    labels: Any = None

    def among(self, rows: np.ndarray) -> "RowNames":
        """The names of some rows, by their places among those."""
        return self._replace(labels=rows if self.labels is None else self.labels[rows])

    def __call__(self, *rows: Any) -> str:
        *first, last = (str(row if self.labels is None else self.labels[row]) for row in rows)
        return f"{self.word}s {', '.join(first)} and {last}" if first else f"{self.word} {last}"


def in_days(times: np.ndarray) -> np.ndarray:
    """NumPy's dates as days since 1970, or its durations as days, whatever their unit. NaT becomes NaN."""
    if times.dtype.kind == "M":
        times = times - np.datetime64("1970-01-01")
    # Whole days first, so that no unit's count is rounded in a way of its own.
    with np.errstate(invalid="ignore"):
        days, rest = np.divmod(times, np.timedelta64(1, "D"))
    return days + rest / np.timedelta64(1, "D")


def as_finite(values: ArrayLike, name: str, *, dates: bool = False, gaps: bool = False) -> np.ndarray:
    """Real, finite float64 values of any shape. Any `dates` count in days, and any `gaps` are NaN."""
    try:
        if gaps and hasattr(values, "isna"):  # pandas has a missing value of its own
            values = values.astype(object).where(values.notna(), np.nan)  # type: ignore[union-attr]
        raw = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)  # type: ignore[union-attr]
        raw = in_days(raw) if dates and raw.dtype.kind in "mM" else raw
        array = raw if raw.dtype.kind in "cmM" else raw.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if array.dtype.kind != "f":
        kind = "complex numbers" if array.dtype.kind == "c" else "dates or durations"
        raise InputError(f"{name} holds {kind}; it must be real")
    bad = np.atleast_1d(np.isinf(array) if gaps else ~np.isfinite(array))
    if bad.any():
        kind = "NaN" if np.isnan(array).any() and not gaps else "infinite"
        raise InputError(
            f"{name} holds {kind} values ({bad.sum()} not finite, the first in row {np.argwhere(bad)[0][0]})"
        )
    return array


def as_sites(X: ArrayLike, name: str = "X", timed: bool = False) -> np.ndarray:
    """Coordinates of shape (n, d) with d = 1, 2 or 3, then any time. A flat array is n sites on a line."""
    sites = as_finite(X, name, dates=True)
    if sites.ndim == 1:
        sites = sites[:, None]
    if sites.ndim != 2 or not 1 <= sites.shape[1] - timed <= 3:
        raise InputError(
            f"{name} must have shape (n, d) with 1, 2 or 3 dimensions{' and time' * timed}, not {sites.shape}"
        )
    return np.ascontiguousarray(sites)


def as_times(time: Any, n: int) -> np.ndarray:
    """A time for each of n sites; one stands for all. Dates count in days; text is in ISO's order."""
    if (raw := np.asarray(time)).dtype.kind in "OUS":
        import pandas as pd

        if pd.api.types.infer_dtype(raw.ravel()) not in ("floating", "integer", "mixed-integer-float"):
            dates = pd.to_datetime(raw.ravel(), utc=True, format="ISO8601", errors="coerce")
            if (bad := np.flatnonzero(dates.isna())).size:
                raise InputError(
                    f"time holds '{raw.flat[bad[0]]}' in row {bad[0]}, not a date like 2024-01-31"
                )
            time = dates.tz_convert(None).to_numpy().reshape(raw.shape)
    days = as_finite(time, "time", dates=True)
    return as_values(np.full(n, days) if days.ndim == 0 else days, n, "time")


def as_values(y: ArrayLike, n: int, name: str = "y") -> np.ndarray:
    """One finite value for each of n sites."""
    values = as_finite(y, name)
    if values.shape not in ((n,), (n, 1)):
        raise InputError(
            f"{name} has shape {values.shape}, but there are {n} sites: it must have shape ({n},)"
        )
    return np.ascontiguousarray(values.reshape(n))


def as_table_of_values(y: ArrayLike, n: int, p: int, name: str = "y") -> np.ndarray:
    """A column for each of p variables, with NaN where one was not measured; plain values if p is 0."""
    if not p:
        return as_values(y, n, name)
    values = as_finite(y, name, gaps=True)
    if values.shape != (n, p) and (values.shape, p) != ((n,), 1):
        raise InputError(f"{name} has shape {values.shape}, but there are {n} sites and {p} variables")
    return np.ascontiguousarray(values.reshape(n, p))


def variable_names(y: Any, p: int) -> tuple[str, ...]:
    """The names of a frame's p columns, or else their numbers from 0."""
    names = tuple(map(str, getattr(y, "columns", range(p))))[:p]
    if len(set(names)) < len(names):
        raise InputError(f"y has two columns called {max(names, key=names.count)}")
    return names


def as_noise(noise: ArrayLike | None, n: int, p: int = 0) -> np.ndarray | None:
    """The known noise variance of each of n observations, or of p at each site; one number stands for all."""
    if noise is None:
        return None
    variances = as_finite(noise, "noise")
    if p and variances.shape not in ((), (n, p)):
        raise InputError(f"with {p} variables, noise must have shape ({n}, {p}), not {variances.shape}")
    variances = np.full((n, p) if p else n, variances) if variances.ndim == 0 else variances
    variances = variances if p else as_values(variances, n, "noise")
    if (variances < 0).any():
        row = int(np.argwhere(variances == variances.min())[0, 0])
        raise InputError(
            f"noise is a variance and cannot be negative, but row {row} holds {variances.min():g}"
        )
    return variances


def as_number(value: Any, name: str) -> float:
    """One finite number."""
    if np.asarray(value, object).ndim != 0 or np.asarray(value).dtype.kind not in "biuf":
        raise InputError(f"{name} must be one number, not {value!r}")
    if not np.isfinite(value):
        raise InputError(f"{name} must be finite, not {value}")
    return float(value)


def as_positive(value: Any, name: str) -> float:
    """One finite number above zero."""
    number = as_number(value, name)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number."""
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def as_level(level: Any) -> float:
    """A confidence level."""
    if not 0 < as_number(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level:g}")
    return float(level)


def as_generator(random_state: Any) -> np.random.Generator:
    """A generator from a seed, a Generator, a RandomState or None."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise InputError(f"random_state must be a non-negative integer or a generator: {error}") from error


class Copies(NamedTuple):
    """Variables of which one is a linear function of the others."""

    columns: list[int]
    shared_rows: int


def find_copies(table: np.ndarray) -> Copies | None:
    """Among the pairs of columns, or else among them all. NaN marks a value that is missing."""
    every = list(range(table.shape[1]))
    for columns in [*map(list, combinations(every, 2)), every] if len(every) > 1 else []:
        shared = table[~np.isnan(table[:, columns]).any(axis=1)][:, columns]
        if len(shared) < 2 * len(columns) + 2 or not np.ptp(shared, axis=0).all():
            continue
        standard = (shared - shared.mean(axis=0)) / shared.std(axis=0)
        _, sizes, axes = np.linalg.svd(standard, full_matrices=False)
        if sizes[-1] < _COPY * sizes[0]:
            return Copies(np.array(columns)[np.abs(axes[-1]) > 100 * _COPY].tolist(), len(shared))
    return None
