"""Stand-ins for everything beyond a cell's neighbours.

They cover all of space, or all of the sphere, and not only the data, so that a skeleton also serves any
site predicted later. Proxies are packed points and a weight, which makes their sum of squares stand for the
mean square over the far field.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from hmle.covariance.kernel import Kernel, block, pack
from hmle.covariance.marks import variable_marks
from hmle.linalg.ldl.skeleton import interpolate

# Gives the proxies of a cell from its centre and its number of points.
FarField = Callable[[np.ndarray, int], np.ndarray]

_CANDIDATES = {1: 120, 2: 600, 3: 16_000}
_REACH = 60.0  # length scales beyond which no kernel varies enough to matter
_FARTHEST_CELL = 300.0  # with time, whose tails may be heavy
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def far_field(kernel: Kernel, edges: np.ndarray, atol: float, radius: float | None) -> FarField:
    """The far field of cells with these edges; on the sphere about the origin, if a radius is given."""
    d, rng = len(edges), np.random.default_rng(0)
    if kernel.clock >= 0:
        return partial(
            _first_few, pack(rng.permutation(_candidates(rng, _CANDIDATES[3], d, _FARTHEST_CELL)) @ edges)
        )
    shortest = min(np.linalg.svd(scaling[:d, :d] @ edges.T, compute_uv=False)[-1] for scaling in kernel.maps)
    farthest = max(_REACH / shortest, 8.0)
    if radius:
        return partial(_on_sphere, _spiral(np.linalg.norm(edges, axis=1) / radius, farthest), edges, radius)
    if d == 3:  # ranks are too high for a selection to pay
        return partial(
            _first_few, pack(rng.permutation(_candidates(rng, _CANDIDATES[d], d, farthest)) @ edges)
        )
    count = _CANDIDATES[d]
    while True:
        # The kernel is stationary, so the candidates that span the others around one cell do so around all
        # (Xing and Chow, 2020). The cell is sampled more densely towards its faces.
        inside = 0.5 * np.cos(np.pi * rng.random((count // 2, d))) @ edges
        outside = _candidates(rng, count, d, farthest) @ edges
        values = np.vstack([block(part, pack(inside), pack(outside)) for part in _stationary_parts(kernel)])
        order, weights = interpolate(values, atol * np.sqrt(len(inside)))
        rank = weights.shape[1]
        if rank < 0.35 * count or count > _CANDIDATES[d]:
            shares = (1 + np.square(weights).sum(axis=0)) / count
            return partial(_shifted, np.vstack([pack(outside[order[:rank]]), np.sqrt(shares)]))
        count *= 2


def _stationary_parts(kernel: Kernel) -> list[Kernel]:
    """Marks can tell the structures apart, so the proxies must then span the far field of each."""
    if not kernel.sills.size:
        return [kernel]
    own = kernel.sills[:-1].diagonal(axis1=1, axis2=2) * kernel.tables[: len(kernel.maps), :1, 0]
    shares = (own / np.maximum(own.sum(axis=0), 1e-300)).max(axis=1) / kernel.tables[: len(own), 0, 0]
    return [kernel.only(k, share) for k, share in enumerate(shares)]


def with_shadows(
    kernel: Kernel, proxies: np.ndarray, own: np.ndarray, centre: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """Add a cell's own sites at far times, and far sites at its own times.

    Unless time is just one more axis, the kernel is not smooth there, and random proxies would miss that.
    """
    clock = kernel.clock
    if clock < 0 or (len(kernel.maps) == 1 and not kernel.warps[0]):
        return proxies
    rng, m, weight = np.random.default_rng(0), own.shape[1], np.full(own.shape[1], own.shape[1] ** -0.5)
    shadows = [np.vstack([own[: len(proxies) - 1], weight]) for _ in range(2)]
    for shadow, sign in zip(shadows, (-1, 1), strict=True):
        shadow[clock] = centre[clock] + sign * edges[-1, -1] * (1.5 + 3 * rng.random(m) ** 3)
    if kernel.warps.any():
        beside = np.vstack([own[: len(proxies) - 1], weight])
        beside[:clock] = (centre[:-1] + _candidates(rng, m, clock, 8.0) @ edges[:-1, :-1]).T
        shadows.append(beside)
    return np.hstack([proxies, *shadows])


def with_marks(kernel: Kernel, proxies: np.ndarray) -> np.ndarray:
    """Each proxy once for each kind of mark, scaled to unit variance."""
    if not (p := kernel.sills.shape[1]):
        return proxies
    marks = variable_marks(np.arange(p), p)
    variances = kernel.variances(marks)
    if variances.any():  # a mark that only the nugget uses has no far field
        marks = marks[variances > 0] / np.sqrt(variances[variances > 0, None])
    copies = np.tile(proxies, len(marks))
    weights = copies[-1] / np.sqrt(len(marks))
    return np.vstack([copies[:-1], marks.T.repeat(proxies.shape[1], axis=1), weights])


def _candidates(rng: np.random.Generator, count: int, d: int, farthest: float) -> np.ndarray:
    """Points outside the 3 × 3 block of unit cells: on it, close to it, and ever farther."""
    on_cube = rng.uniform(-1, 1, (count, d))
    on_cube /= np.abs(on_cube).max(axis=1, keepdims=True)
    near, far = count // 2, count // 5
    gaps = [np.ones(count - near - far), 1 + 3 * rng.random(near) ** 2, np.geomspace(3, farthest, far)]
    return on_cube * (0.5 + np.concatenate(gaps))[:, None]


def _shifted(proxies: np.ndarray, centre: np.ndarray, size: int) -> np.ndarray:
    moved = proxies.copy()
    moved[: len(centre)] += centre[:, None]
    return moved


def _first_few(offsets: np.ndarray, centre: np.ndarray, size: int) -> np.ndarray:
    """Several times more candidates than the rank can be."""
    chosen = offsets[:, : 600 + 4 * size] + pack(centre[None])
    # A cell in a volume has six times as many cells in its second ring as one in a plane.
    return np.vstack([chosen, np.full(chosen.shape[1], np.sqrt(6 / chosen.shape[1]))])


def _spiral(sides: np.ndarray, farthest: float) -> np.ndarray:
    """Unit vectors around the pole, densest where a cell's far field begins. Sides are in radians."""
    start, edge = sides.min(), 3.2 * sides.max()
    near = np.geomspace(start, edge, int(450 * np.log(edge / start)))
    polar = np.concatenate([near, np.geomspace(edge, max(min(np.pi, farthest * start), edge), 150)])
    azimuth = _GOLDEN_ANGLE * np.arange(len(polar))
    return np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])


def _on_sphere(
    spiral: np.ndarray, edges: np.ndarray, radius: float, centre: np.ndarray, size: int
) -> np.ndarray:
    """The spiral turned to the cell, less its points among the neighbours."""
    # A reflection takes the pole to ± the cell's direction; the sign avoids cancellation.
    mirror, sign = centre / np.linalg.norm(centre), np.copysign(1.0, centre[2])
    mirror[2] += sign
    points = sign * radius * (np.outer(mirror, mirror @ spiral / abs(mirror[2])) - spiral)
    points = points[:, np.abs(np.linalg.inv(edges).T @ (points - centre[:, None])).max(axis=0) > 1.45]
    return np.ascontiguousarray(np.vstack([points, np.full(points.shape[1], np.sqrt(1 / 200))]))
