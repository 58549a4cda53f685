"""From one peak of the likelihood to the others that anisotropic and nested models tend to have."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from hmle.inference.chart import Chart
from hmle.inference.guide import Ascent, Summit
from hmle.inference.observations import Observations
from hmle.inference.vecchia import Vecchia
from hmle.models.parameters import Values

MOST_POINTS = 2000  # with more, the climbs cost too much
_ROUNDS = 2
_BROAD, _NARROW = 0.35, 0.08  # ratios of the axes


def highest_nearby(guide: Vecchia, chart: Chart, data: Observations, summit: Summit) -> Summit:
    """Climb from starts that differ from a peak in one way, and again from any clearly higher peak."""
    several = chart.parameters.named("angle") or len(chart.parameters.families) > 1
    for _ in range(_ROUNDS if several and data.n <= MOST_POINTS and not data.variables else 0):
        before, starts = summit.cost, Leaps(guide, chart, summit.chart.values(summit.point)).starts(data)
        summit = min((summit, *(Ascent(guide, chart).run(one, 0.01) for one in starts)), key=lambda s: s.cost)
        if summit.cost > before - 0.1:
            break
    return summit


class Leaps:
    """Changes of a structure's shape, its direction or its range."""

    def __init__(self, guide: Vecchia, chart: Chart, peak: Values) -> None:
        self._guide, self._chart, self._peak, parameters = guide, chart, peak, chart.parameters
        self._parts = dict(zip(parameters.families, parameters.assemble(peak).components, strict=True))

    def starts(self, data: Observations) -> Iterator[Values]:
        for suffix, part in self._parts.items():
            changes = [self._changed(suffix, smooth) for smooth in (False, True) if part.shape_parameters]
            if part.shape_parameters and "nugget" in self._chart.names:
                changes.append(self._detail_as_noise(suffix))
            if "angle" + suffix in self._chart.names:
                changes += self._turns(suffix)
            if len(self._parts) > 1:
                changes += self._ranges(suffix, np.geomspace(np.median(data.gaps) / 2, data.extent / 5, 4))
            yield from (self._peak | change for change in changes)

    def _detail_as_noise(self, suffix: str) -> Values:
        """A rough structure can pass for a smooth one under noise."""
        return self._changed(suffix, True) | {"nugget": self._peak["nugget"] + self._parts[suffix].variance}

    def _turns(self, suffix: str) -> list[Values]:
        part = self._parts[suffix]

        def turned(turn: float, ratio: float, smooth: bool | None) -> Values:
            stretch = np.sqrt(max(part.ratio, 0.1) / ratio)
            return self._changed(suffix, smooth, stretch, angle=part.angle + turn, ratio=ratio)

        # A long, thin structure's peak is narrow, so many directions are tried and only the best climbed.
        thin = sorted((turned(turn, _NARROW, None) for turn in range(0, 180, 4)), key=self._cost)
        return [*map(turned, range(0, 180, 30), cycle([_BROAD]), cycle((False, True))), *thin[:3]]

    def _ranges(self, suffix: str, lengths: np.ndarray) -> list[Values]:
        part, peak = self._parts[suffix], self._peak
        # A structure that has faded away gets a share again, and the others leave the smooth part to it.
        rest = {"nugget": peak["nugget"] / 2}
        rest["variance" + suffix] = max(part.variance, 0.1 * self._chart.variance(peak))
        rough = {
            k: v for other in self._parts if other != suffix for k, v in self._changed(other, False).items()
        }
        stretches = lengths / (np.max(part.length_scale) * part.decay)
        swapped = self._changed(suffix, True) | rough | rest
        return [swapped, *(self._changed(suffix, True, stretch) | rest for stretch in stretches)]

    def _changed(self, suffix: str, smooth: bool | None, stretch: float = 1.0, **others: float) -> Values:
        """A structure's new values. The distance at which its correlation halves is kept, or stretched."""
        part, parameters = self._parts[suffix], self._chart.parameters
        shape = {
            key: declared.limits[1] if smooth else declared.starts[0]
            for key, declared in part.shape_parameters.items()
            if smooth is not None and key + suffix in self._chart.names
        }
        new, old = part.unit.replace(**shape), part.unit
        changed = {key + suffix: value for key, value in (shape | others).items()}
        for name in parameters.in_unit("length", suffix):
            key = parameters.slots[name].key
            changed[name] = (
                self._peak[name] * stretch * (old.decay * getattr(new, key)) / (new.decay * getattr(old, key))
            )
        return changed

    def _cost(self, change: Values) -> float:
        chart = self._chart
        terms = self._guide(chart.candidate(chart.coordinates(self._peak | change)))
        return terms.cost if terms else np.inf
