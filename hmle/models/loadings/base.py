"""The interface of a loading."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np


class Locations(NamedTuple):
    """All that a loading may depend on, for each of some observations or targets."""

    places: np.ndarray  # without any time
    variable: np.ndarray  # its number; 0 if there is only one
    covariates: np.ndarray
    surfaces: np.ndarray = np.empty((0, 0))  # of log variance; `Terms` sums them once for all its loadings


class Loading(ABC):
    """A term adds a(i)ᵀu(xᵢ) to η, where u holds `width` fields that share one correlation. This is a."""

    width = 1

    @abstractmethod
    def rows(self, at: Locations) -> np.ndarray:
        """Of shape (locations, width)."""

    def __mul__(self, other: "Loading") -> "Loading":
        return Product(self, other)


class Ones(Loading):
    """The same field at every location."""

    def rows(self, at: Locations) -> np.ndarray:
        return np.ones((len(at.places), 1))


class Product(Loading):
    """One loading times another, which has a width of 1."""

    def __init__(self, first: Loading, factor: Loading) -> None:
        self.width = first.width
        self._first = first
        self._factor = factor

    def rows(self, at: Locations) -> np.ndarray:
        return self._first.rows(at) * self._factor.rows(at)
