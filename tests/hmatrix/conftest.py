import numpy as np
import pytest


def _clumps(random, n):
    centres, widths = random.random((12, 2)), 10 ** random.uniform(-6, -1, (12, 1))
    which = random.integers(12, size=n)
    return centres[which] + widths[which] * random.normal(size=(n, 2))


def _sphere(random, n):
    points = random.normal(size=(n, 3))
    return 0.5 * points / np.linalg.norm(points, axis=1, keepdims=True)


LAYOUTS = {
    "even": lambda random, n: random.random((n, 2)),
    "clumps": _clumps,
    "grid": lambda random, n: np.column_stack(np.divmod(np.arange(n), 64)) / 64,
    "tracks": lambda random, n: np.column_stack([random.random(n), random.integers(5, size=n) / 5]),
    "repeated": lambda random, n: random.random((n // 4 + 1, 2))[
        random.integers(-n // 4, n // 4 + 1, n).clip(0)
    ],
    "far origin": lambda random, n: random.random((n, 2)) + 5e6,
    "line": lambda random, n: random.random((n, 1)),
    "volume": lambda random, n: random.random((n, 3)),
    "sphere": _sphere,
}


@pytest.fixture(params=LAYOUTS)
def layout(request):
    """A function that gives n seeded points in one of the awkward arrangements."""
    return lambda n, seed=0: LAYOUTS[request.param](np.random.default_rng(seed), n)
