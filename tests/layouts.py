"""Seeded site layouts that stress a cluster tree in different ways."""

import numpy as np


def clusters(rng, n):
    centres, spreads = rng.random((12, 2)), np.geomspace(1e-3, 3e-2, 12)
    which = rng.integers(12, size=n)
    points = centres[which] + spreads[which, None] * rng.standard_normal((n, 2))
    points[: n // 10] = rng.random((n // 10, 2))
    return points


def lines(rng, n):
    along, line = (np.arange(n) // 12 + 0.5 * rng.random(n)) * 12 / n, np.arange(n) % 12
    return np.column_stack([along, line / 12 + 0.2 * along + 0.01 * np.sin(9 * along + line)])


def grid(rng, n):
    side = int(np.ceil(np.sqrt(n)))
    return np.column_stack(np.divmod(np.arange(n), side)) / side


def repeated(rng, n):
    return rng.random((n // 3, 2))[rng.geometric(6 / n, n) % (n // 3)]


def gap(rng, n):
    points = rng.random((3 * n, 2))
    return points[np.linalg.norm(points - [0.4, 0.55], axis=1) > 0.25][:n]


def globe(rng, n):
    points = rng.standard_normal((n, 3))
    return 0.3 * points / np.linalg.norm(points, axis=1, keepdims=True)


LAYOUTS = {
    "uniform": lambda rng, n: rng.random((n, 2)),
    "strip": lambda rng, n: rng.random((n, 2)) * [10, 0.1],
    "1-D": lambda rng, n: 20 * rng.random((n, 1)),
    "3-D": lambda rng, n: rng.random((n, 3)),
} | {layout.__name__: layout for layout in (clusters, lines, grid, repeated, gap, globe)}


def sites(layout, n, seed=0):
    return LAYOUTS[layout](np.random.default_rng(seed), n)


def stations(rng, n):
    """Daily values at fixed places, with a tenth missing. Times span about 40."""
    places = rng.random((n // 35, 2))
    which, day = np.divmod(rng.permutation(40 * len(places))[:n], 40)
    return places[which], day.astype(float)


def tracks(rng, n):
    """Longitude and latitude under a polar orbit, which crosses the date line and both poles."""
    t = np.sort(rng.uniform(0, 40, n))
    turn = 2 * np.pi * t / 1.7
    longitude = np.degrees(np.arctan2(0.01 * np.sin(turn), np.cos(turn))) - 41 * t
    return np.column_stack([(longitude + 180) % 360 - 180, np.degrees(np.arcsin(0.99995 * np.sin(turn)))]), t


def events(rng, n):
    return rng.random((n, 2)), 40 * rng.random(n)


TIMED_LAYOUTS = {layout.__name__: layout for layout in (stations, tracks, events)}
