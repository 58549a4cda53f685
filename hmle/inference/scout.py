"""From the data alone to the top of the cheap likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.geometry.series import find_series
from hmle.inference.chart import Chart
from hmle.inference.criterion import Criterion
from hmle.inference.guide import Ascent, Summit
from hmle.inference.leaps import highest_nearby
from hmle.inference.observations import Observations
from hmle.inference.starts import starting_values
from hmle.inference.vecchia import SHARP_SET_SIZE, BlockSampler, Vecchia, one_block
from hmle.models.parameters import AXES, Values
from hmle.runtime.room import attainable

LARGE = 20_000  # points, beyond which factorisations take most of a fit's time
SCORED_EXACTLY = 1000  # points up to which derivatives of the exact likelihood are cheap
FEWEST_FOR_GRADIENTS = 5  # coordinates; with fewer, a value for each costs less than one gradient
_TINY = 192  # points, up to which several starts take next to no time
_FIRST_BLOCKS = 160  # enough to tell the starts apart
_MANY_COORDINATES, _FEWER_FIRST_BLOCKS = 12, 80  # the climbs from the starts would take most of the fit
_BLOCKS_FOR_INFORMATION = 500  # they give it to about a twentieth
_SHARP_BLOCKS = 100
_BYTES_FOR_WHOLE_GUIDE = 4000  # a point; it takes a quarter of that
_BYTES_PER_COLUMN = 64  # of a formula, beside those: eight copies, for overlapping parts and innovations
_SAMPLED_BLOCKS = 1200  # at least; they give an information to a few per cent
# The gains to leave: among starts, and at the top of a guide that is exact or is not.
_ROUGHLY, _CLOSELY = 0.1, 1e-3
_AT_EXACT_TOP, _AT_TOP = 1e-8, 0.05
_AT_SAMPLED_TOP, _NEARBY = 0.5, 10.0  # A sample's own top is a few units off.


class Scouted(NamedTuple):
    summit: Summit
    guide: Vecchia
    is_exact: bool  # so that the summit is the likelihood's own


class Scout:
    """Climbs ever better guides of Gaussian data."""

    def __init__(self, chart: Chart, criterion: Criterion, memory_limit: float | str | None) -> None:
        self._chart = chart
        self._data = chart.model.data
        self._criterion = criterion
        self._memory_limit = memory_limit
        self._is_small = self._data.n <= SCORED_EXACTLY
        self._sampler = BlockSampler(_evenly_scaled(self._data, chart), self._data.variable)
        is_dear = self._data.n > LARGE and len(chart.names) > _MANY_COORDINATES
        self._sample(_FEWER_FIRST_BLOCKS if is_dear else _FIRST_BLOCKS)

    def from_data(self) -> Summit:
        """The top of the first guide, from the best starts that can be found."""
        starts = starting_values(self._guide, self._chart, self._data, self._number_of_starts())
        summit = self._best_of(starts)
        return highest_nearby(self._guide, self._chart, self._data, summit)

    def from_values(self, values: Values) -> Summit:
        return self._best_of([self._chart.relative(values)])

    def _number_of_starts(self) -> int:
        """As many as are cheap. Sums of structures have more peaks, and several variables long climbs."""
        count = 5 if self._data.n <= _TINY else 2 if self._is_small else 1
        if len(self._chart.parameters.families) > 1:
            count += 2
        return min(count, 2) if self._data.variables else count

    def _sample(self, blocks: int) -> None:
        self._guide = Vecchia(self._data, self._criterion, self._sampler.sample(blocks))

    def _rearrange(self, summit: Summit) -> None:
        self._sampler = BlockSampler(correlation_scaled(summit.chart, summit.point), self._data.variable)

    def _climb_again(self, summit: Summit, enough: float) -> Summit:
        return Ascent(self._guide, summit.chart).run(summit.chart.values(summit.point), enough)

    def _best_of(self, starts: list[Values]) -> Summit:
        enough = _CLOSELY if self._is_small else _ROUGHLY
        summits = (Ascent(self._guide, self._chart).run(start, enough) for start in starts)
        summit = min(summits, key=lambda one: one.cost)
        if self._data.timed and not self._guide.exact:  # only now is it known which points are neighbours
            self._rearrange(summit)
            self._sample(_FIRST_BLOCKS)
            summit = self._climb_again(summit, _ROUGHLY)
        return summit

    def approach(self, summit: Summit) -> Summit:
        """Near enough to the top to choose a solver. Under noise, the first guide's ν can be far off."""
        if self._is_small:
            return summit
        self._sample_again(summit, _BLOCKS_FOR_INFORMATION)
        return self._climb_again(summit, _NEARBY)

    def finish(self, summit: Summit) -> Scouted:
        """At the top of the best guide, for a search whose every likelihood is dear."""
        if self._is_small:
            self._guide = Vecchia(self._data, self._criterion, one_block(self._data.n))
            summit = self._climb_again(summit, _AT_EXACT_TOP)
            return Scouted(Ascent(self._guide, summit.chart).onto_limits(summit), self._guide, True)
        if not self._guide.is_whole:
            self._sample_again(summit, self._last_blocks())
        return Scouted(
            self._climb_again(summit, _AT_TOP if self._guide.is_whole else _AT_SAMPLED_TOP),
            self._guide,
            False,
        )

    def hand_over(self, summit: Summit) -> Scouted:
        """From the `approach`, to a search whose first likelihoods are about as cheap as the guide's."""
        return self.finish(summit) if self._is_small else Scouted(summit, self._guide, False)

    def finish_sharply(self, summit: Summit) -> Scouted:
        """From the `approach`, with a guide so good that an exact gradient or two end the search."""
        if self._may_end_on_whole_guide():
            summit = self._climb_variances(summit)
        else:
            self._sample(self._last_blocks())
            summit = self._climb_again(summit, _AT_SAMPLED_TOP)
        summit = Ascent(self._guide, summit.chart).last_step(summit)
        blocks = self._sampler.sample(_SHARP_BLOCKS, SHARP_SET_SIZE)
        return Scouted(summit, Vecchia(self._data, self._criterion, blocks), False)

    @property
    def _dear_names(self) -> set[str]:
        """A change in the variance of a formula's columns needs no new whitening. One in these does."""
        return set(self._chart.names) - {block.parameter for block in self._data.effects.blocks}

    def _may_end_on_whole_guide(self) -> bool:
        """A formula's variances make it too dear to climb, but they add little to one slope."""
        is_cheap_to_slope = len(self._dear_names) < FEWEST_FOR_GRADIENTS <= len(self._chart.names)
        return is_cheap_to_slope and self._has_room_for_whole_guide()

    def _has_room_for_whole_guide(self) -> bool:
        for_each_point = _BYTES_FOR_WHOLE_GUIDE + _BYTES_PER_COLUMN * self._data.effects.size
        return attainable(self._memory_limit) > for_each_point * self._data.n

    def _climb_variances(self, summit: Summit) -> Summit:
        """Those of a formula's columns, on the whole guide: one step would leave them well short."""
        self._sample(self._data.n)
        cheap_climb = Ascent(self._guide, summit.chart, held=self._dear_names)
        return cheap_climb.run(summit.chart.values(summit.point), _CLOSELY)

    def _sample_again(self, summit: Summit, blocks: int) -> None:
        data = self._data
        if self._chart.parameters.named("angle") or self._chart.parameters.per_axis or data.timed:
            self._rearrange(summit)
        self._sample(blocks)

    def _last_blocks(self) -> int:
        """A whole guide starts the search nearer the top, but its slopes take an evaluation a coordinate."""
        if self._has_room_for_whole_guide() and len(self._chart.names) < FEWEST_FOR_GRADIENTS:
            return self._data.n
        return sampled_blocks(self._data.n)


def sampled_blocks(n: int, least: int = _SAMPLED_BLOCKS) -> int:
    """How many blocks a guide takes of n points: a third of them, if that is more than the least."""
    return max(least, n // 100)


def _evenly_scaled(data: Observations, chart: Chart) -> np.ndarray:
    """Axes with a length of their own may have any units."""
    if not chart.parameters.per_axis:
        return data.even_points
    spans = [chart.span(axis) for axis in AXES[: data.frame.d]]
    return data.points / ([*spans, data.duration] if data.timed else spans)


def correlation_scaled(chart: Chart, point: np.ndarray) -> np.ndarray:
    """The data's points in the lengths of the shortest structure."""
    data = chart.model.data
    scalings = (part.scaling(data.points.shape[1]) for part in chart.candidate(point).cov.components)
    shortest = max(scalings, key=lambda scaling: abs(np.linalg.det(scaling)))
    points = data.points @ shortest.T
    series = find_series(points) if data.timed else None
    if series and len(series.places) > 1:
        # Neighbours that all share a time, or a station, would hide the other axis from the guide.
        spacing = np.median(KDTree(series.places).query(series.places, [2])[0])
        points[:, -1] = series.tick * np.clip(series.step, spacing / 2, 2 * spacing)
    return points
