"""The Matérn covariance, sums of them, and the metrics they are used with."""

from hmle.covariance.matern import NU_MAX, NU_MIN, Covariance, Matern, Nested
from hmle.geometry.metric import EARTH_RADIUS, embed

__all__ = ["EARTH_RADIUS", "NU_MAX", "NU_MIN", "Covariance", "Matern", "Nested", "embed"]
