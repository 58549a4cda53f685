"""Covariances: their parameters, their families and sums of them."""

from hmle.covariance.base import Covariance, Nested, check_covariance
from hmle.covariance.coregional import Coregional
from hmle.covariance.families.gneiting import Gneiting
from hmle.covariance.families.matern import Matern
from hmle.covariance.families.spherical import Spherical
from hmle.covariance.families.squared_exponential import SquaredExponential
from hmle.covariance.parameter import Parameter
from hmle.covariance.structure import Structure, find_family
from hmle.geometry.metric import EARTH_RADIUS, embed

__all__ = [
    "EARTH_RADIUS",
    "Coregional",
    "Covariance",
    "Gneiting",
    "Matern",
    "Nested",
    "Parameter",
    "Spherical",
    "SquaredExponential",
    "Structure",
    "check_covariance",
    "embed",
    "find_family",
]
