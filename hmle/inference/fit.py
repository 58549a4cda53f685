"""All that a fit finds, and a model file holds."""

from typing import NamedTuple

import numpy as np

from hmle.inference.check import Solved
from hmle.inference.report import Report
from hmle.models.parameters import Values
from hmle.models.surfaces import Surfaces
from hmle.solvers import Factorization


class Node(NamedTuple):
    """One set of parameters among those over which predictions average."""

    weight: float
    estimates: Values
    solved: Solved


class Ensemble(NamedTuple):
    """The posterior of the parameters."""

    draws: dict[str, np.ndarray]
    nodes: list[Node]  # none where the estimates serve alone


class Fit(NamedTuple):
    report: Report
    solved: Solved
    surfaces: Surfaces | None
    factor: Factorization | None = None
    ensemble: Ensemble | None = None
