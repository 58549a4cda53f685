"""When a search with a penalty finds its information, and tunes its prior, anew.

That costs several steps, and is best done on the floor of the valley. Renewed at every step, the prior and
the coefficients overshoot each other. Never renewed, the steps creep, as the valley curves.
"""

from hmle.inference.penalty import Penalty

VERY_FAR = 500.0  # the expected gain of a step that puts the information and earlier gradients out of date
_FIRST = 3  # which come at every step, as the first prior is only a guess
_MOST = 15  # the prior must stop changing for the search to end
_STEPS_TO_FLOOR = 5  # with secants; by then a tenth to a fifth of the promised gain is left
_FAR = 40.0  # the gains promised since the last renewal, over which its information has changed


class Renewals:
    """Counts the steps since the last."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty
        self._count = 0
        self._promises: list[float] = []
        self._is_on_floor = False

    def record(self) -> None:
        self._count += 1
        self._promises = []
        self._is_on_floor = False

    def expect(self, gain: float) -> None:
        self._promises.append(gain)
        self._is_on_floor = len(self._promises) >= _STEPS_TO_FLOOR

    def reach_floor(self) -> None:
        """The steps have nothing left to gain."""
        self._is_on_floor = True

    @property
    def is_due(self) -> bool:
        if not self._count:
            return True
        if not self._promises or self._count >= _MOST:
            return False
        if self._count < _FIRST or self._promises[-1] > VERY_FAR:
            return True
        return self._is_on_floor and (sum(self._promises) > _FAR or not self._penalty.is_at_rest)
