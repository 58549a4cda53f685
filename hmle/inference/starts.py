"""Starting values, from the data alone."""

from itertools import combinations, product

import numpy as np

from hmle.inference.chart import Chart
from hmle.inference.observations import Observations
from hmle.inference.vecchia import Vecchia
from hmle.models.parameters import TURN, Values

_NUGGET_SHARES = (0.001, 0.1, 1.0)


def starting_values(likelihood: Vecchia, chart: Chart, data: Observations, count: int) -> list[Values]:
    """The best `count` unlike points of a coarse grid, after the user's start if there is one."""
    if not chart.names:
        return [{}]
    parameters, structures = chart.parameters, len(chart.parameters.families)
    finest = min(float(np.median(data.gaps)) / data.extent, 0.03)
    lengths = combinations(np.geomspace(finest, 0.3, structures + 2), structures)
    chosen_by_user = {*chart.fixed, *parameters.bounds} & {
        *parameters.in_unit("length"),
        *parameters.named(*TURN),
    }
    angles = (0.0, 60.0, 120.0) if chosen_by_user and parameters.named("angle") else (None,)
    shapes = range(max(len(slot.declared.starts) for slot in parameters.slots.values()))
    scored = {}
    for key in product(lengths, shapes, _NUGGET_SHARES, angles, _time_scales(data, structures)):
        values = _grid_point(chart, *key)
        point = chart.coordinates(values)
        if point.tobytes() not in scored:
            terms = likelihood(chart.candidate(point))
            scored[point.tobytes()] = terms.cost if terms else np.inf, key, values
    ranked = sorted(scored.values(), key=lambda entry: entry[0])
    chosen = ranked[:1]
    while len(chosen) < min(count, len(ranked)):
        # The best of those that differ from every earlier choice in two settings, or else in one.
        chosen.append(max(ranked, key=lambda entry: min(2, *(_differences(entry[1], c[1]) for c in chosen))))
    starts = [values for _, _, values in chosen]
    given = chart.relative(parameters.start)
    return [starts[0] | given, *starts] if given.keys() & set(chart.names) else starts


def _time_scales(data: Observations, structures: int) -> list[tuple[float, ...]]:
    """For each structure: one for all, and in a sum also one that lasts beside others that do not."""
    if not data.timed:
        return [()]
    step = float(np.median(data.time_steps)) if data.time_steps.size else data.duration
    scales = np.geomspace(
        min(max(step, data.duration / 300), data.duration / 10), data.duration / 2, 3
    ).tolist()
    lasting = [(k, scale) for k in range(structures * (structures > 1)) for scale in scales[:2]]
    mixed = [
        tuple(10 * data.duration if k == one else scale for k in range(structures)) for one, scale in lasting
    ]
    return [(scale,) * structures for scale in scales] + mixed


def _differences(first: tuple, second: tuple) -> int:
    return sum(a != b for a, b in zip(first, second, strict=True))


def _grid_point(
    chart: Chart,
    lengths: tuple[float, ...],
    shape: int,
    share: float,
    angle: float | None,
    times: tuple[float, ...],
) -> Values:
    parameters = chart.parameters
    shares = {name: value * chart.model.scales.get(name, 1.0) for name, value in chart.shares(share).items()}
    usual, values = {} if angle is None else {"angle": angle, "ratio": 0.5}, {}
    for name, (declared, key, *_) in parameters.slots.items():
        origin, size = chart.measure(name)
        values[name] = shares.get(
            name, usual.get(key, origin + size * declared.starts[shape % len(declared.starts)])
        )
    values |= dict(zip(parameters.in_unit("time"), times, strict=True))
    parts = parameters.assemble(values).components
    for length, suffix, part in zip(lengths, parameters.families, parts, strict=True):
        for name in parameters.in_unit("length", suffix):
            values[name] *= length * getattr(part.unit, parameters.slots[name].key) / part.decay
    return values
