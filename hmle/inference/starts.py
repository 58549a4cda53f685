"""Starting values, from the data alone."""

from itertools import combinations, product

import numpy as np

from hmle.inference.chart import Chart
from hmle.inference.observations import Observations
from hmle.inference.parameters import Values, family
from hmle.inference.vecchia import Vecchia

_NUGGET_SHARES = (0.001, 0.1, 1.0)
_NUS = (0.5, 2.0)


def starting_values(likelihood: Vecchia, chart: Chart, data: Observations, count: int) -> list[Values]:
    """The best `count` unlike points of a coarse grid, after the user's start if there is one."""
    if not chart.names:
        return [{}]
    structures = len(chart.parameters.suffixes)
    finest = min(float(np.median(data.gaps)) / data.extent, 0.03)
    lengths = combinations(np.geomspace(finest, 0.3, structures + 2), structures)
    held_angle = any(
        family(k) in ("length_scale", "ratio", "angle") for k in {*chart.fixed, *chart.parameters.bounds}
    )
    angles = (0.0, 60.0, 120.0) if held_angle and chart.parameters.rotated else (None,)
    scored = {}
    for key in product(lengths, _NUS, _NUGGET_SHARES, angles):
        values = _grid_point(chart, *key)
        point = chart.coordinates(values)
        if point.tobytes() not in scored:
            terms = likelihood(chart.candidate(point), chart.profiled)
            scored[point.tobytes()] = terms.cost if terms else np.inf, key, values
    ranked = sorted(scored.values(), key=lambda entry: entry[0])
    chosen = ranked[:1]
    while len(chosen) < min(count, len(ranked)):
        # The best of those that differ from every earlier choice in two settings, or else in one.
        chosen.append(max(ranked, key=lambda entry: min(2, *(_differences(entry[1], c[1]) for c in chosen))))
    starts = [values for _, _, values in chosen]
    given = chart.relative(chart.parameters.start)
    return [starts[0] | given, *starts] if given.keys() & set(chart.names) else starts


def _differences(first: tuple, second: tuple) -> int:
    return sum(a != b for a, b in zip(first, second, strict=True))


def _grid_point(
    chart: Chart, lengths: tuple[float, ...], nu: float, share: float, angle: float | None
) -> Values:
    variance = chart.spread / (1 + share) / len(lengths)
    usual = {"variance": variance, "nu": nu, "nugget": share * variance, "xi": 0.0, "g": 0.0, "h": 0.05}
    usual |= {"angle": angle or 0.0, "ratio": 1.0 if angle is None else 0.5}
    if chart.profiled:
        usual |= {"variance": 1.0, "nugget": share}
    values = {name: usual.get(family(name), 0.0) for name in chart.names}
    for length, suffix in zip(lengths, chart.parameters.suffixes, strict=True):
        for name in chart.names:
            if family(name) == "length_scale" and name.endswith(suffix):
                values[name] = length * chart.span(name) / np.sqrt(2 * nu)
    return values
