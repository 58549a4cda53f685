"""What the models of whole numbers share."""

import numpy as np

from hmle.models.observation.base import ObservationModel
from hmle.validation import RowNames


class Counts(ObservationModel):
    """Whole numbers from 0, behind a link."""

    step = 1.0
    has_zeros = True

    @classmethod
    def check(cls, y: np.ndarray, effort: np.ndarray, rows: RowNames) -> None:
        cure = f"For a rate or a share, give the counts with {cls.effort_keyword}="
        cls.refuse(y < 0, y, rows, "counts", f"is negative. {cure}")
        cls.refuse(y != np.round(y), y, rows, "counts", f"is not a whole number. {cure}")

    def sharpness(self, z: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(z, 0) + 1)

    def _bracket(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(mean), -1.0), np.ceil(self.moments(mean, variance)[0])
