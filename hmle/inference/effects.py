"""A formula's smooths and groups in a model, once for each variable."""

from typing import NamedTuple

import numpy as np

from hmle.covariance import Covariance, Matern
from hmle.models.formula import FormulaDesign
from hmle.models.loadings import Locations
from hmle.models.parameters import Values

_POINT_LIKE = 1e-6  # of the least gap between sites: the range of an effect of the site itself


class EffectBlock(NamedTuple):
    """The columns of one effect for one variable."""

    label: str
    variable: int
    parameter: str
    columns: slice


class Effects:
    """Without a design there are none.

    Attributes
    ----------
    blocks : list of EffectBlock
    size : int
        The number of their columns.
    """

    def __init__(self, design: FormulaDesign | None, variables: list[str]) -> None:
        self._design = design
        self._count = len(variables) or 1
        self.blocks: list[EffectBlock] = []
        self.size = 0
        for effect in design.effects if design else ():
            for k, suffix in enumerate([f"[{name}]" for name in variables] or [""]):
                own = slice(self.size, self.size + effect.size)
                self.blocks.append(EffectBlock(effect.label, k, effect.parameter + suffix, own))
                self.size = own.stop

    def columns(self, at: Locations) -> tuple[np.ndarray, list[np.ndarray]]:
        """Those of all the blocks; and for each block, those of its new levels."""
        known, new = [at.covariates[:, :0]], []
        for columns in self._design.effect_columns(at.covariates) if self._design else ():
            for variable in range(self._count):
                is_own = (at.variable == variable)[:, None]
                known.append(columns.known * is_own)
                new.append(columns.new * is_own)
        return np.hstack(known), new

    def variances(self, values: Values) -> np.ndarray:
        """Of each column's coefficient."""
        sizes = [block.columns.stop - block.columns.start for block in self.blocks]
        return np.repeat([values[block.parameter] for block in self.blocks], sizes)

    def with_places(self, cov: Covariance, values: Values, least_gap: float) -> Covariance:
        """The covariance, plus a structure for any group whose levels are its sites."""
        for label in self._design.at_places if self._design else ():
            lasting = np.inf if cov.timed else None
            cov = cov + Matern(values[f"variance[{label}]"], _POINT_LIKE * least_gap, 0.5, time_scale=lasting)
        return cov
