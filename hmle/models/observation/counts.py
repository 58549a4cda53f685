"""What the models of whole numbers share."""

import numpy as np

from hmle.errors import InputError
from hmle.models.observation.base import ObservationModel
from hmle.validation import RowNames


class Counts(ObservationModel):
    """Whole numbers from 0, behind a link."""

    step = 1.0

    @classmethod
    def check(cls, y: np.ndarray, effort: np.ndarray, rows: RowNames) -> None:
        for wrong, fault in ((y < 0, "is negative"), (y != np.round(y), "is not a whole number")):
            if wrong.any():
                raise InputError(
                    f"likelihood={cls.name!r} needs counts, but {y[wrong][0]:g} in {rows(wrong.argmax())} "
                    f"{fault}. For a rate or a share, give the counts with {cls.effort_keyword}="
                )

    def sharpness(self, z: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(z, 0) + 1)

    def _bracket(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(mean), -1.0), np.ceil(self.moments(mean, variance)[0])
