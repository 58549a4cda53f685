"""Predictions of values that are not Gaussian, from the normal approximation of their field."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from hmle.covariance.points import Points
from hmle.errors import InputError
from hmle.inference.profile import Profiler
from hmle.kriging.fitted import Fitted, Query
from hmle.kriging.universal import Targets
from hmle.optimize.roots import rising_root
from hmle.runtime.threads import parallel_map, spans

_SITES = 512  # at a time, each with hundreds of nodes


class ResponseFit(Fitted):
    """The kriging holds working values. `transform` leads from the field to the mean of a value.

    Without noise, a prediction is of that mean: a rate, times any exposure; a probability, times any trials.
    """

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        assert self.parameters.observation
        survey, self.model = self.survey, self.parameters.observation(self.report.estimates, self.transform)
        assert survey.side is not None
        self.transform = self.model.response(self._inverse(survey.values), survey.side)

    def _inverse(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return y if self.model.transform is None else self.model.transform.inverse(np.maximum(y, 0))

    def _forward(self, z: np.ndarray) -> np.ndarray:
        return z if self.model.transform is None else self.model.transform.forward(z)

    def _size(self, query: Query) -> np.ndarray:
        """The exposure or the trials."""
        return np.ones(len(query.points)) if query.side is None or self.model.has_noise else query.side

    def _eta(self, query: Query) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.latent(query._replace(include_noise=False), True)
        return mean, variance + self.covariance.nugget * (not self.model.has_noise)

    def check_means(self, mean: np.ndarray, lost: int | None = None) -> None:
        if self.model.has_noise:  # a rate may be any multiple of the counts
            super().check_means(mean, lost)

    def predict(self, query: Query, std: bool) -> Any:
        if not query.include_noise:
            found = np.array(super().predict(query, std)) * self._size(query)
            return tuple(found) if std else found
        mean, variance = self.model.moments(*self._eta(query), self._size(query))
        return (mean, np.sqrt(variance)) if std else mean

    def joint(self, query: Query) -> tuple[np.ndarray, np.ndarray]:
        (field, joint), (mean, std) = (
            super().joint(query._replace(include_noise=False)),
            self.predict(query, True),
        )
        # Given the field, values are independent, and their means are in proportion to its own.
        ratios = np.divide(mean, field, out=np.ones(len(mean)), where=(field != 0) & bool(self.transform))
        joint *= np.outer(ratios, ratios)
        np.fill_diagonal(joint, std**2)
        return mean, joint

    def quantiles(self, query: Query, q: np.ndarray) -> np.ndarray:
        size = self._size(query)
        if not query.include_noise:
            return (super().quantiles(query, q).T * size).T
        mean, variance = self._eta(query)
        found = [
            self._by_parts(self._quantile, np.full(len(size), level), size, mean, variance)
            for level in q.ravel()
        ]
        return self._forward(np.reshape(found, (*q.shape, len(size))).T)

    def _by_parts(self, function: Any, *columns: np.ndarray) -> np.ndarray:
        parts = parallel_map(
            lambda part: function(*(column[part] for column in columns)), spans(len(columns[0]), _SITES)
        )
        return np.concatenate([np.empty(0), *parts])

    def _quantile(
        self, level: np.ndarray, size: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """The least z with this probability."""
        model, counts = self.model, not self.model.has_noise

        def excess(z: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
            shares = model.predictive_cdf(z, size[rows], mean[rows], variance[rows])
            return ndtri(np.clip(shares, 1e-300, 1 - 1e-16)) - ndtri(level[rows])

        if counts:
            return rising_root(
                excess, np.full(len(mean), -1.0), np.ceil(model.moments(mean, variance, size)[0]), True
            )
        width = np.sqrt(variance + model.nugget)
        above = (
            excess(np.full(len(mean), model.floor)) < 0
            if np.isfinite(model.floor)
            else np.full(len(mean), True)
        )
        found, rows = np.full(len(mean), model.floor), np.flatnonzero(above)
        low = np.maximum(mean - width, model.floor)[rows]
        found[rows] = rising_root(lambda z, some: excess(z, rows[some]), low, low + 2 * width[rows], False)
        return found

    def exceedance(self, query: Query, threshold: np.ndarray) -> np.ndarray:
        size = self._size(query)
        if not query.include_noise:
            return super().exceedance(query, threshold / size)
        return 1 - self._by_parts(
            self.model.predictive_cdf, self._inverse(threshold), size, *self._eta(query)
        )

    def log_density(self, query: Query, y: np.ndarray) -> np.ndarray:
        side, z = (
            np.full(len(y), self.model.usual_side) if query.side is None else query.side,
            self._inverse(y),
        )
        slopes = self.model.transform.log_slope(z) * (side == 0) if self.model.transform else 0
        return self._by_parts(self.model.log_predictive, z, side, *self._eta(query)) - slopes

    def sample(self, query: Query, count: int, random: Any) -> np.ndarray:
        size = self._size(query)[:, None]
        if not query.include_noise:
            return super().sample(query, count, random) * size
        eta = self.kriging.sample(self.targets(Points.plain(query.points), query.covariates), count, random)
        eta += np.sqrt(self.covariance.nugget * (not self.model.has_noise)) * random.standard_normal(
            eta.shape
        )
        return self._forward(self.model.draw(eta, size, random))

    def _cavities(self) -> tuple[np.ndarray, np.ndarray]:
        """The distribution of η at each observation, with that one's working value left out."""
        kriging, data = self.kriging, self.kriging.data
        variance = kriging.leave_one_out()[1] - data.noise
        # Where a value says little, that is the difference of two huge numbers; but it then hardly matters.
        faint, cov = np.flatnonzero(data.noise > 10 * kriging.solution.cov.variance), kriging.solution.cov
        known = kriging.predict(Targets(kriging.points[faint], data.basis[faint]), True)[1]
        variance[faint] = (
            1 / (1 / np.maximum(known, 1e-300) - 1 / (data.noise[faint] + cov.nugget)) + cov.nugget
        )
        variance = np.maximum(variance, 0)
        return data.values - (data.noise + variance) * kriging.solution.weights, variance

    def leave_one_out(self, gaussian: bool) -> tuple[np.ndarray, np.ndarray]:
        data, (mean, variance) = self.kriging.data, self._cavities()
        mean, variance = (mean, variance) if gaussian else self.model.moments(mean, variance, data.side)
        return data.unsorted(mean), data.unsorted(np.sqrt(variance))

    def normal_scores(self) -> np.ndarray:
        """A count or a censored value gets a seeded draw from its stretch (Dunn and Smyth, 1996)."""
        data, cavities = self.kriging.data, self._cavities()
        z, side = self._inverse(data.sorted(self.survey.values)), data.side
        high = self._by_parts(self.model.predictive_cdf, z, side, *cavities)
        if self.model.has_noise:
            censored = side * (self.model.side == "censored")
            low, high = np.where(censored < 0, 0, high), np.where(censored > 0, 1, high)
        else:
            low = self._by_parts(self.model.predictive_cdf, z - 1, side, *cavities)
        shares = low + (high - low) * np.random.default_rng(0).random(len(z))
        return data.unsorted(ndtri(np.clip(shares, 1e-15, 1 - 1e-15)))

    def residuals(self) -> np.ndarray:
        """Those of the working values, but for the ones that are nearly all noise."""
        data, solution = self.kriging.data, self.kriging.solution
        clear = data.noise <= 10 * max(np.quantile(data.noise, 0.25), solution.cov.variance)
        return np.where(clear, data.values - data.basis @ solution.coef, np.nan)

    def profiler(self, name: str) -> Profiler:
        raise InputError(
            "a profile likelihood needs Gaussian values that are not censored; use the standard errors"
        )
