"""From the field at some sites to η there, which adds the nugget."""

from typing import NamedTuple

import numpy as np

from hmle.covariance.points import Points
from hmle.kriging.universal import Kriging, Targets

_SINGULAR = 1e-10  # in a correlation matrix of the nugget


class Completion(NamedTuple):
    """At each of m sites, the p values of η are mix · field + offset + noise."""

    mix: np.ndarray  # (m, p, p)
    offset: np.ndarray  # (m, p)
    noise: np.ndarray  # (m, p, p): its covariance

    @classmethod
    def fresh(cls, nuggets: np.ndarray) -> "Completion":
        """With a new draw of each site's nugget."""
        m, p, _ = nuggets.shape
        return cls(np.broadcast_to(np.eye(p), (m, p, p)), np.zeros((m, p)), nuggets)

    def given(self, sites: np.ndarray, values: np.ndarray, noise: np.ndarray) -> "Completion":
        """Where some sites stand for rows of the data, whose working values tell of the row's nugget.

        `values` and their own `noise` have a row for each of those sites, with NaN in the gaps.
        """
        if not sites.size:
            return self
        nuggets, known = self.noise[sites], ~np.isnan(values)
        total = nuggets + np.nan_to_num(noise)[:, None] * np.eye(values.shape[1])
        scales = np.sqrt(total.diagonal(axis1=1, axis2=2))
        weights = np.divide(known, scales, out=np.zeros(scales.shape), where=scales > 0)
        weights = weights[:, None] * weights[:, :, None]
        slopes = nuggets @ (np.linalg.pinv(total * weights, _SINGULAR, hermitian=True) * weights)
        mix, offset, left = (np.array(part) for part in self)
        mix[sites] -= slopes
        offset[sites] = np.einsum("iab,ib->ia", slopes, np.nan_to_num(values))
        left[sites] -= slopes @ nuggets
        return Completion(mix, offset, left)

    def means(self, kriging: Kriging, targets: Targets) -> np.ndarray:
        """Of η, from the targets of the field."""
        return self.mixed(kriging.means(targets)[:, None])[:, 0] + self.offset.ravel()

    def predict(self, kriging: Kriging, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """The same, with the variances."""
        points, basis = targets
        if self.mix.shape[1] == 1:
            mean, variance = kriging.predict(targets)
            mean, variance = self.mix.ravel() * mean, self.mix.ravel() ** 2 * variance
        else:  # a mix of fields at one site is a point with that mix of their marks
            marks = np.column_stack([self.mixed(points.marks[:, :-1]), points.marks[:, -1]])
            mean, variance = kriging.predict(Targets(Points(points.coordinates, marks), self.mixed(basis)))
        return mean + self.offset.ravel(), variance + self.variances

    @property
    def variances(self) -> np.ndarray:
        """Of the noise, site after site."""
        return np.maximum(self.noise.diagonal(axis1=1, axis2=2), 0).ravel()

    def mixed(self, fields: np.ndarray) -> np.ndarray:
        """mix · field, for columns that have the variables of each site side by side."""
        return (self.mix @ fields.reshape(*self.offset.shape, fields.shape[1])).reshape(fields.shape)

    def joint(self, matrix: np.ndarray) -> np.ndarray:
        """The covariance matrix of η, from the field's."""
        m, p = self.offset.shape
        matrix = np.ascontiguousarray(self.mixed(self.mixed(matrix).T))
        np.einsum("iaib->iab", matrix.reshape(m, p, m, p))[:] += self.noise
        return matrix

    def draws(self, fields: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Draws of η, from draws of the field."""
        scales = np.sqrt(self.variances).reshape(*self.offset.shape, 1)
        divisors = np.where(scales > 0, scales, np.inf)
        values, vectors = np.linalg.eigh(self.noise / divisors / divisors.swapaxes(1, 2))
        roots = scales * vectors * np.sqrt(np.maximum(values, 0))[:, None]
        noise = self._replace(mix=roots).mixed(random.standard_normal(fields.shape))
        return self.mixed(fields) + self.offset.reshape(-1, 1) + noise
