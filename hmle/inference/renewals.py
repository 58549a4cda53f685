"""When a search finds its information, and tunes any prior, anew; and which of its steps correct that."""

import numpy as np

from hmle.inference.penalty import Penalty
from hmle.optimize.scoring import Surface, Trail

_VERY_FAR = 500.0  # the expected gain of a step that puts the information and earlier gradients out of date
_FIRST = 3  # which come at every step, as the first prior is only a guess
_MOST = 15  # the prior must stop changing for the search to end
_STEPS_TO_FLOOR = 5  # with secants; by then a tenth to a fifth of the promised gain is left
_FAR = 40.0  # the gains promised since the last renewal, over which its information has changed


class Renewals:
    """At every step, as suits a few coordinates. `near`, `short` and `far` are as a `Surface` has them."""

    near = 400.0  # the guide's information is only a rough one, so even long steps improve on it
    short, far = Surface.short, Surface.far

    def record(self, trail: Trail) -> None:
        """Told of a renewal."""

    def expect(self, gain: float) -> None:
        """Told what the next step should gain."""

    def reconsiders(self) -> bool:
        """Told that the steps have nothing left to gain: whether a renewal may say otherwise."""
        return False

    @property
    def is_due(self) -> bool:
        return True


class PenalisedRenewals(Renewals):
    """With a penalty, one costs several steps, and is best done on the floor of the valley.

    Renewed at every step, the prior and the coefficients overshoot each other. Never renewed, the steps
    creep, as the valley curves.
    """

    near = short = np.inf  # the coefficients take many steps, so no secant is to be spared
    far = _VERY_FAR

    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty
        self._count = 0
        self._promises: list[float] = []
        self._is_on_floor = False

    def record(self, trail: Trail) -> None:
        self._count += 1
        self._promises = []
        self._is_on_floor = False
        trail.clear()  # the valley has turned since the earlier steps

    def expect(self, gain: float) -> None:
        self._promises.append(gain)
        self._is_on_floor = len(self._promises) >= _STEPS_TO_FLOOR

    def reconsiders(self) -> bool:
        self._is_on_floor = True
        return self.is_due

    @property
    def is_due(self) -> bool:
        if not self._count:
            return True
        if not self._promises or self._count >= _MOST:
            return False
        if self._count < _FIRST or self._promises[-1] > _VERY_FAR:
            return True
        return self._is_on_floor and (sum(self._promises) > _FAR or not self._penalty.is_at_rest)
