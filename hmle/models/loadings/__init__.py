"""How strongly each term of the field enters each value, one kind to a file."""

from hmle.models.loadings.amplitude import Amplitude
from hmle.models.loadings.base import Loading, Locations, Ones
from hmle.models.loadings.covariate import ByCovariate
from hmle.models.loadings.variable import ByVariable

__all__ = ["Amplitude", "ByCovariate", "ByVariable", "Loading", "Locations", "Ones"]
