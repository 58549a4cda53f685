"""The seam for a model's many small coefficients, which have a normal prior."""

import numpy as np

from hmle.inference.chart import Chart
from hmle.inference.gradient import Gradient
from hmle.inference.guide import linearise
from hmle.inference.vecchia import Vecchia


class Penalty:
    """This one has no coefficients. A subclass says what they load, and how strong their prior is.

    Attributes
    ----------
    is_tuned : bool
        Whether the search may still choose the prior's strength.
    is_at_rest : bool
        Whether the last choice hardly changed it.
    """

    is_tuned = False
    is_at_rest = True

    @property
    def precisions(self) -> np.ndarray:
        """Of each coefficient's prior."""
        return np.empty(0)

    @property
    def size(self) -> int:
        return len(self.precisions)

    def loaded(self, chart: Chart, coefficients: np.ndarray) -> Chart:
        """The chart whose model has these coefficients."""
        return chart

    def pull_back(self, chart: Chart, gradient: Gradient) -> np.ndarray:
        """The log-likelihood's derivatives by the coefficients of a `loaded` chart."""
        return np.empty(0)

    def information(self, guide: Vecchia, chart: Chart, point: np.ndarray) -> np.ndarray:
        """The guide's, by a `loaded` chart's coordinates and then the coefficients."""
        return linearise(guide, chart, point).information

    def tune(
        self, guide: Vecchia, chart: Chart, vector: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> None:
        """Choose the prior's strength from the cost's slopes, laid out as `information` has them."""

    def share(self, step: np.ndarray) -> float:
        """How much of a step in the coefficients may be taken at once."""
        return 1.0
