"""The data of a model, in the form that likelihoods and kriging use."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance import embed
from hmle.covariance.marks import variable_marks
from hmle.errors import InputError
from hmle.inference.frame import Frame
from hmle.models.transforms import Transform
from hmle.models.trend import Trend


class Sample(NamedTuple):
    """Checked input, in the user's order."""

    sites: np.ndarray
    values: np.ndarray
    covariates: np.ndarray
    noise: np.ndarray | None
    terms: Sequence[str]  # a name for each column of covariates
    variables: Sequence[str] = ()  # a name for each column of values, if there are columns
    time: np.ndarray | None = None
    side: np.ndarray | None = None  # each row's exposure, trials or censoring, for an observation model

    def of_variable(self, column: int) -> tuple["Sample", np.ndarray]:
        """One variable alone, and the rows in which it was measured."""
        rows = np.flatnonzero(~np.isnan(self.values[:, column]))
        noise = None if self.noise is None else self.noise[rows, column]
        return self._replace(
            sites=self.sites[rows],
            values=self.values[rows, column],
            covariates=self.covariates[rows],
            noise=noise,
            variables=(),
            time=None if self.time is None else self.time[rows],
        ), rows


class Layout(NamedTuple):
    """The options that say how a survey becomes points and a trend."""

    metric: str
    radius: float
    trend: str
    transform: type[Transform] | None
    rotated: bool


@contextmanager
def naming(variable: str) -> Iterator[None]:
    """Tell which variable a refusal is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"in the variable {variable}, {error}") from None


def _spread(residuals: np.ndarray) -> float:
    size = float(np.sqrt(np.square(residuals).mean()))
    return size if 0 < size < np.inf else 1.0


class Observations:
    """A survey sorted by position, so that no result depends on the order of its rows.

    Each measured value is one observation, and those of one row are side by side.

    Attributes
    ----------
    order, variable : arrays of int
        The user's row and column of each observation.
    spreads : array
        The size of each of several variables about its trend, on the Gaussian scale; else 1.
    """

    def __init__(self, survey: Sample, layout: Layout) -> None:
        self._survey, self._layout, self.variables = survey, layout, survey.variables
        embedded, table = (
            embed(survey.sites, layout.metric, layout.radius),
            survey.values.reshape(len(survey.sites), -1),
        )
        known = np.zeros(table.shape) if survey.noise is None else survey.noise.reshape(table.shape)
        times, self.timed = [] if survey.time is None else [survey.time], survey.time is not None
        rows = np.lexsort(
            [
                *([] if survey.side is None else [survey.side]),
                *known.T,
                *survey.covariates.T,
                *table.T,
                *times,
                *embedded.T[::-1],
            ]
        )
        rows = rows[~np.isnan(table[rows]).all(axis=1)]
        self.frame = Frame(
            embedded[rows], layout.metric, layout.radius, layout.rotated, times[0].min() if times else None
        )
        self.row_points = self.frame.points(np.column_stack([survey.sites, *times])[rows])
        self._row, self.variable = np.nonzero(~np.isnan(table[rows]))
        self.order, self.points, self.n = rows[self._row], self.row_points[self._row], len(self._row)
        self.values, self.noise = table[self.order, self.variable], known[self.order, self.variable]
        self.side = np.empty(0) if survey.side is None else survey.side[self.order]
        self.marks = variable_marks(self.variable, len(self.variables), self._row)
        columns = self._columns(self.points, survey.covariates[self.order])
        axes = ["east", "north"] if self.frame.regional else list("xyz"[: self.frame.d])
        globe, transform = layout.metric == "sphere" and not self.frame.regional, layout.transform
        self.trend = Trend(
            layout.trend, columns, axes, survey.terms, not (transform and transform.scale), globe
        )
        self.spreads = np.array(
            [_spread(one.rough_residuals) for one, _ in self.parts] if self.variables else [1.0]
        )
        if self.variables:
            self.trend.for_each(self.variables, self.spreads)
        self.units = self.spreads[self.variable]
        self.basis = self.trend.matrix(columns, self.marks)
        self.trend.check(self.basis / self.units[:, None])

    @cached_property
    def parts(self) -> list[tuple["Observations", np.ndarray]]:
        """Each of several variables alone, with the user's rows that hold it."""
        found = []
        for column, name in enumerate(self.variables):
            survey, rows = self._survey.of_variable(column)
            if not rows.size:
                raise InputError(f"the variable {name} has no values: all are missing")
            with naming(name):
                found.append((Observations(survey, self._layout), rows))
        return found

    def loaded(self, marks: np.ndarray, nugget: np.ndarray) -> "Observations":
        """A copy with the marks and the noise that a model gives each observation."""
        other = copy(self)
        other.marks, other.noise = marks, self.noise + nugget
        return other

    def working(self, values: np.ndarray, noise: np.ndarray) -> "Observations":
        """A copy with Gaussian values that stand for the data."""
        other = copy(self)
        other.values, other.noise, other._layout = values, noise, self._layout._replace(transform=None)
        for name in ("rough_values", "rough_residuals"):
            vars(other).pop(name, None)
        return other

    def _columns(self, points: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        return np.hstack([self.frame.trend_coordinates(points), covariates])

    def basis_at(
        self, points: np.ndarray, covariates: np.ndarray, marks: np.ndarray | None = None
    ) -> np.ndarray:
        """The trend matrix at new points."""
        return self.trend.matrix(self._columns(points, covariates), marks if self.variables else None)

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        """One number for each observation, laid out as the user's values are."""
        table = np.full((len(self._survey.sites), len(self.spreads)), np.nan)
        table[self.order, self.variable] = values
        return table.reshape(self._survey.values.shape)

    def sorted(self, table: np.ndarray) -> np.ndarray:
        """The inverse of `unsorted`."""
        return table.reshape(len(self._survey.sites), len(self.spreads))[self.order, self.variable]

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """One number for each observation, as a table for the `row_points` with NaN in its gaps."""
        table = np.full((len(self.row_points), len(self.spreads)), np.nan)
        table[self._row, self.variable] = values
        return table

    @cached_property
    def rough_values(self) -> np.ndarray:
        """On the Gaussian scale, as far as that is known before a fit."""
        transform = self._layout.transform
        with np.errstate(all="ignore"):  # values that the transform cannot take are refused later
            return transform.rough_inverse(self.values) if transform else self.values

    @cached_property
    def rough_residuals(self) -> np.ndarray:
        """The same, less their least-squares trend."""
        with np.errstate(all="ignore"):
            return self.detrend(self.rough_values)[1]

    def gaussian(self, transform: Transform | None) -> tuple[np.ndarray, np.ndarray]:
        """The values on the Gaussian scale, and the log slope of the transform at each."""
        if transform is None:
            return self.values, np.zeros(self.n)
        z = transform.inverse(self.values)
        return z, transform.log_slope(z)

    def detrend(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ordinary least-squares coefficients and residuals. Whitening these loses no digits to the mean."""
        coef = self._pseudo_inverse @ (z / self.units)
        return coef, z - self.basis @ coef

    @cached_property
    def _pseudo_inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.basis / self.units[:, None])

    @cached_property
    def site_numbers(self) -> np.ndarray:
        """A number for each row, shared only by rows at the same place."""
        return np.cumsum(np.append(False, np.diff(self.points, axis=0).any(axis=1)))

    @cached_property
    def gaps(self) -> np.ndarray:
        """The distance from each distinct site to the nearest other one."""
        distinct = self.places[np.append(True, np.diff(self.places, axis=0).any(axis=1))]
        return KDTree(distinct, balanced_tree=False).query(distinct, [2])[0][:, 0]

    @cached_property
    def extent(self) -> float:
        """The diagonal of the sites' bounding box."""
        return float(np.linalg.norm(np.ptp(self.places, axis=0)))

    @property
    def places(self) -> np.ndarray:
        """The points without any time."""
        return self.points[:, : self.frame.d]

    @cached_property
    def time_steps(self) -> np.ndarray:
        """From each distinct time to the next."""
        return np.diff(np.unique(self.points[:, -1]))

    @property
    def duration(self) -> float:
        return float(self.points[:, -1].max()) or 1.0

    @property
    def even_points(self) -> np.ndarray:
        """The points with any time in a unit that makes it span as much as the sites do."""
        return np.column_stack([self.places, self.points[:, self.frame.d :] * (self.extent / self.duration)])

    def repeated_rows(self) -> tuple[int, int] | None:
        """Two of the user's rows at one site, both without known noise, if there are any."""
        for one, rows in self.parts:
            if found := one.repeated_rows():
                return int(rows[found[0]]), int(rows[found[1]])
        exact = np.flatnonzero((self.noise == 0) & (not self.variables))
        twins = np.flatnonzero(np.diff(self.site_numbers[exact]) == 0)
        if twins.size == 0:
            return None
        first, second = sorted(self.order[exact[twins[0] : twins[0] + 2]])
        return int(first), int(second)
