"""From the field at some sites to observations there, which add the nugget."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance.coregional import correlations
from hmle.inference.observations import Observations


class Completion(NamedTuple):
    """At each of m sites, the p observations are mix · field + offset + noise.

    With several variables, a site whose one row of the data has gaps stands for that row: the noise of the
    measured values tells of the noise of the others.
    """

    mix: np.ndarray  # (m, p, p)
    offset: np.ndarray  # (m, p)
    noise: np.ndarray  # (m, p, p): its covariance

    @classmethod
    def of(cls, data: Observations, z: np.ndarray, nugget: np.ndarray, points: np.ndarray) -> "Completion":
        """`z` holds the data on the Gaussian scale, and `nugget` is a matrix or one for each site."""
        m, p = len(points), nugget.shape[-1]
        fresh = cls(
            np.broadcast_to(np.eye(p), (m, p, p)), np.zeros((m, p)), np.broadcast_to(nugget, (m, p, p))
        )
        table = data.by_row(z)
        if not m or not np.isnan(table).any():
            return fresh
        distances, nearest = KDTree(data.row_points).query(points, 2)
        sites = np.flatnonzero(
            (distances[:, 0] == 0) & (distances[:, 1] > 0) & np.isnan(table[nearest[:, 0]]).any(axis=1)
        )
        if not sites.size:
            return fresh
        rows, (mix, offset, noise) = nearest[sites, 0], map(np.array, fresh)
        known, scales = ~np.isnan(table[rows]), np.sqrt(np.where(nugget.diagonal() > 0, nugget.diagonal(), 1))
        own = correlations(nugget) + np.nan_to_num(data.by_row(data.noise)[rows] / scales**2)[
            :, None
        ] * np.eye(p)
        inverse = np.linalg.pinv(own * known[:, None] * known[:, :, None], 1e-10, hermitian=True)
        slopes = nugget @ (inverse / np.outer(scales, scales))
        mix[sites] -= slopes
        offset[sites] = np.einsum("iab,ib->ia", slopes, np.nan_to_num(table[rows]))
        noise[sites] -= slopes @ nugget
        return cls(mix, offset, noise)

    @property
    def variances(self) -> np.ndarray:
        """Of the noise, site after site."""
        return np.maximum(self.noise.diagonal(axis1=1, axis2=2), 0).ravel()

    def mixed(self, fields: np.ndarray) -> np.ndarray:
        """mix · field, for columns that have the variables of each site side by side."""
        return (self.mix @ fields.reshape(*self.offset.shape, fields.shape[1])).reshape(fields.shape)

    def joint(self, matrix: np.ndarray) -> np.ndarray:
        """The observations' covariance matrix, from the field's."""
        (m, p), matrix = self.offset.shape, np.ascontiguousarray(self.mixed(self.mixed(matrix).T))
        np.einsum("iaib->iab", matrix.reshape(m, p, m, p))[:] += self.noise
        return matrix

    def draws(self, fields: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Draws of the observations, from draws of the field."""
        scales = np.sqrt(self.variances).reshape(*self.offset.shape, 1)
        values, vectors = np.linalg.eigh(
            self.noise
            / np.where(scales > 0, scales, np.inf)
            / np.where(scales > 0, scales, np.inf).swapaxes(1, 2)
        )
        roots = scales * vectors * np.sqrt(np.maximum(values, 0))[:, None]
        noise = self._replace(mix=roots).mixed(random.standard_normal(fields.shape))
        return self.mixed(fields) + self.offset.reshape(-1, 1) + noise
