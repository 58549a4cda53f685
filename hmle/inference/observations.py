"""The data of a model, in the form that likelihoods and kriging use."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance import embed
from hmle.errors import InputError
from hmle.inference.effects import Effects
from hmle.inference.frame import Frame
from hmle.models.formula import FormulaDesign
from hmle.models.loadings import Locations
from hmle.models.observation import Gaussian, ObservationModel
from hmle.models.transforms import Transform
from hmle.models.trend import Trend
from hmle.runtime.threads import thread_count


class Sample(NamedTuple):
    """Checked input, in the user's order. Any noise, effort or censoring has the shape of the values."""

    sites: np.ndarray
    values: np.ndarray
    covariates: np.ndarray
    noise: np.ndarray | None
    terms: Sequence[str]  # a name for each column of covariates
    variables: Sequence[str] = ()  # a name for each column of values, if there are columns
    time: np.ndarray | None = None
    effort: np.ndarray | None = None  # the exposure or the trials
    censored: np.ndarray | None = None  # −1 for at most the value, +1 for at least, else 0
    design: FormulaDesign | None = None  # of a formula, which makes the trend's terms of the covariates

    def designed(self, design: FormulaDesign) -> "Sample":
        return self._replace(
            design=design, terms=[name for _, name, _ in design.named_columns(self.covariates[:1])]
        )

    def of_rows(self, rows: np.ndarray) -> "Sample":
        tables: dict[str, Any] = {
            name: one[rows] for name, one in self._asdict().items() if isinstance(one, np.ndarray)
        }
        return self._replace(**tables)

    def of_variable(self, column: int) -> tuple["Sample", np.ndarray]:
        """One variable alone, and the rows in which it was measured."""
        rows = np.flatnonzero(~np.isnan(self.values[:, column]))

        def own(table: np.ndarray | None) -> np.ndarray | None:
            return None if table is None else table[rows, column]

        alone = self._replace(
            sites=self.sites[rows],
            values=self.values[rows, column],
            covariates=self.covariates[rows],
            noise=own(self.noise),
            variables=(),
            time=None if self.time is None else self.time[rows],
            effort=own(self.effort),
            censored=own(self.censored),
        )
        return alone, rows


class Arrangement(NamedTuple):
    """The options that say how a sample becomes points, a trend and values of η."""

    metric: str
    radius: float
    trend: str
    transform: type[Transform] | None
    rotated: bool
    models: Sequence[type[ObservationModel]] = (Gaussian,)  # one for each variable


@contextmanager
def naming(variable: str) -> Iterator[None]:
    """Tell which variable a refusal is about, if it has a name."""
    try:
        yield
    except InputError as error:
        if not variable:
            raise
        raise InputError(f"in the variable {variable}, {error}") from None


class Observations:
    """A sample sorted by position, so that no result depends on the order of its rows.

    Each measured value is one observation, and those of one row are side by side.

    Attributes
    ----------
    order, variable : arrays of int
        The user's row and column of each observation.
    row : array of int
        Its place among the `row_points`.
    exact : array of bool
        Whether it is a Gaussian value that was measured, and so needs no approximation.
    spreads : array
        The size of each of several variables about its trend, on the Gaussian scale; else 1.
    """

    def __init__(self, sample: Sample, how: Arrangement) -> None:
        self._sample = sample
        self._how = how
        self.variables = sample.variables
        self.design = sample.design
        self.effects = Effects(sample.design, list(sample.variables))
        self.models = tuple(how.models)
        self.timed = sample.time is not None
        self._sort()
        self.exact = self.of_each(np.array([model.is_gaussian for model in self.models])) & (
            self.censored == 0
        )
        self._make_trend()

    def _sort(self) -> None:
        sample, how = self._sample, self._how
        embedded = embed(sample.sites, how.metric, how.radius)
        values = self._as_table(sample.values, np.nan)
        noise = self._as_table(sample.noise, 0.0)
        effort = self._as_table(sample.effort, 1.0)
        censored = self._as_table(sample.censored, 0.0)
        times = [] if sample.time is None else [sample.time]
        given = [table for table in (sample.effort, sample.censored, sample.noise) if table is not None]
        ties = [column for table in given for column in self._as_table(table, 0.0).T]
        rows = np.lexsort([*ties, *sample.covariates.T, *values.T, *times, *embedded.T[::-1]])
        rows = rows[~np.isnan(values[rows]).all(axis=1)]
        epoch = times[0].min() if times else None
        self.frame = Frame(embedded[rows], how.metric, how.radius, how.rotated, epoch)
        self.row_points = self.frame.points(np.column_stack([sample.sites, *times])[rows])
        self.row, self.variable = np.nonzero(~np.isnan(values[rows]))
        self.n = len(self.row)
        self.order = rows[self.row]
        self.points = self.row_points[self.row]
        self.values = self.sorted(values)
        self.noise = self.sorted(noise)
        self.effort = self.sorted(effort)
        self.censored = self.sorted(censored)

    def _as_table(self, given: np.ndarray | None, usual: float) -> np.ndarray:
        shape = len(self._sample.sites), len(self.models)
        return np.broadcast_to(usual, shape) if given is None else given.reshape(shape)

    def _make_trend(self) -> None:
        how, frame = self._how, self.frame
        columns = self._columns(self.locations)
        axes = ["east", "north"] if frame.regional else list("xyz"[: frame.d])
        has_intercept = not (how.transform and how.transform.scale)
        on_globe = how.metric == "sphere" and not frame.regional
        self.trend = Trend(how.trend, columns, axes, self._sample.terms, has_intercept, on_globe)
        self.spreads = np.ones(1)
        if self.variables:
            self.spreads = np.array([one.rough_spread for one, _ in self.parts])
            self.trend.for_each(self.variables, self.spreads)
        self.units = self.of_each(self.spreads)
        self.basis = self.trend.matrix(columns, self.variable)
        self.trend.check(self.basis / self.units[:, None])

    def _columns(self, at: Locations) -> np.ndarray:
        terms = self.design.fixed_columns(at.covariates) if self.design else at.covariates
        return np.hstack([self.frame.trend_coordinates(at.places), terms])

    @cached_property
    def whole_basis(self) -> np.ndarray:
        """The trend's columns, then those of the effects."""
        return (
            np.hstack([self.basis, self.effects.columns(self.locations)[0]])
            if self.effects.size
            else self.basis
        )

    @property
    def effect_columns(self) -> np.ndarray:
        return self.whole_basis[:, self.basis.shape[1] :]

    def basis_at(self, at: Locations) -> np.ndarray:
        """The trend matrix at new locations."""
        return self.trend.matrix(self._columns(at), at.variable)

    @property
    def locations(self) -> Locations:
        return Locations(self.places, self.variable, self._sample.covariates[self.order])

    def of_each(self, by_variable: np.ndarray) -> np.ndarray:
        """For each observation, the entry of its variable."""
        return by_variable[self.variable]

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The observations of each variable."""
        return [np.flatnonzero(self.variable == k) for k in range(len(self.models))]

    @cached_property
    def parts(self) -> list[tuple["Observations", np.ndarray]]:
        """Each of several variables alone, with the user's rows that hold it."""
        found = []
        for column, name in enumerate(self.variables):
            sample, rows = self._sample.of_variable(column)
            if not rows.size:
                raise InputError(f"the variable {name} has no values: all are missing")
            with naming(name):
                found.append((Observations(sample, self._how._replace(models=[self.models[column]])), rows))
        return found

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the likelihood needs no approximation."""
        return bool(self.exact.all())

    @cached_property
    def dispersed(self) -> np.ndarray:
        """For each variable, whether its observation model needs a noise of its own from the nugget."""
        pairs = zip(self.models, self.members, strict=True)
        return np.array([model.has_noise and not self.exact[own].all() for model, own in pairs])

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        """One number for each observation, laid out as the user's values are."""
        table = np.full((len(self._sample.sites), len(self.models)), np.nan)
        table[self.order, self.variable] = values
        return table.reshape(self._sample.values.shape)

    def sorted(self, table: np.ndarray) -> np.ndarray:
        """The inverse of `unsorted`."""
        return table.reshape(len(self._sample.sites), len(self.models))[self.order, self.variable]

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """One number for each observation, as a table for the `row_points` with NaN in its gaps."""
        table = np.full((len(self.row_points), len(self.models)), np.nan)
        table[self.row, self.variable] = values
        return table

    @cached_property
    def _transformed(self) -> np.ndarray | slice:
        """The observations that a transform applies to. The others have a link of their own."""
        takes = np.array([model.has_noise for model in self.models])
        return slice(None) if takes.all() else self.of_each(takes)

    def gaussian(self, transform: Transform | None) -> tuple[np.ndarray, np.ndarray]:
        """The values after the inverse of a transform, and its log slope at each."""
        log_slopes = np.zeros(self.n)
        if transform is None:
            return self.values, log_slopes
        z, own = self.values.copy(), self._transformed
        z[own] = transform.inverse(z[own])
        log_slopes[own] = transform.log_slope(z[own])
        return z, log_slopes

    def log_jacobian(self, log_slopes: np.ndarray) -> float:
        """What a transform takes from the log-likelihood. A censored value's probability loses nothing."""
        return float(log_slopes[self.censored == 0].sum())

    @cached_property
    def _rough(self) -> tuple[np.ndarray, np.ndarray]:
        values, noise = self.values.copy(), self.noise.copy()
        with np.errstate(all="ignore"):  # values that the model cannot take are refused later
            if transform := self._how.transform:
                values[self._transformed] = transform.rough_inverse(values[self._transformed])
            for model, own in zip(self.models, self.members, strict=True):
                eta, doubt = model.rough(values[own], self.effort[own], self.even_points[own])
                beyond_limit = self.censored[own] * eta.std() / 2
                values[own] = eta + beyond_limit
                noise[own] += doubt + beyond_limit**2
        return values, noise

    @property
    def rough_values(self) -> np.ndarray:
        """Of η, as far as that is known before a fit."""
        return self._rough[0]

    @property
    def rough_noise(self) -> np.ndarray:
        """The variance of each of those, beside the nugget."""
        return self._rough[1]

    @cached_property
    def rough_residuals(self) -> np.ndarray:
        """The rough values less their least-squares trend."""
        with np.errstate(all="ignore"):
            return self.detrend(self.rough_values)[1]

    @property
    def rough_spread(self) -> float:
        size = float(np.sqrt(np.square(self.rough_residuals).mean()))
        return size if 0 < size < np.inf else 1.0

    def roughly_gaussian(self) -> "Observations":
        """A copy with the rough values as Gaussian ones. A transform's parameters are still to be found."""
        values, noise = self._rough
        other = copy(self)
        other.values = values
        other.noise = self.noise if self.has_unknown_transform else noise
        other.models = (Gaussian,) * len(self.models)
        other.censored = np.zeros(self.n)
        other.exact = np.ones(self.n, bool)
        for name in ("is_gaussian", "dispersed", "parts", "_transformed"):
            vars(other).pop(name, None)
        return other

    @property
    def has_unknown_transform(self) -> bool:
        return bool(self._how.transform and self._how.transform.parameters)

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
        return KDTree(distinct, balanced_tree=False).query(distinct, [2], workers=thread_count())[0][:, 0]

    @cached_property
    def sides(self) -> np.ndarray:
        """Of the box around the places."""
        return np.ptp(self.places, axis=0)

    @cached_property
    def extent(self) -> float:
        """The diagonal of the sites' bounding box."""
        return float(np.linalg.norm(self.sides))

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

    def rows_with_gaps(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of some points that are the site of just one row, which lacks a variable; and those rows."""
        has_gaps = np.bincount(self.row) < len(self.models)
        if not len(points) or not has_gaps.any():
            return np.empty(0, int), np.empty(0, int)
        distances, nearest = KDTree(self.row_points).query(points, 2)
        sites = np.flatnonzero((distances[:, 0] == 0) & (distances[:, 1] > 0) & has_gaps[nearest[:, 0]])
        return sites, nearest[sites, 0]

    def repeated_rows(self) -> tuple[int, int] | None:
        """Two of the user's rows with one variable at one site, and no noise but the nugget, if any."""
        for own in self.members:
            bare = own[self.exact[own] & (self.noise[own] == 0)]
            twins = np.flatnonzero(np.diff(self.site_numbers[bare]) == 0)
            if twins.size:
                first, second = sorted(self.order[bare[twins[0] : twins[0] + 2]])
                return int(first), int(second)
        return None
