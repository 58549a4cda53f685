"""tr(C⁻¹·∂C), by running the elimination backwards with its skeletons held: selected inversion.

The front now holds the derivative of log |C| by each entry of the fill, which is C⁻¹ on just the blocks that
the elimination read. Each step adds to the rows of its own cell, and the addition is contracted at once with
the kernel's derivatives. It is a panel with a row for each point, so sums by point are there for the taking.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hmle.covariance.contraction import contract
from hmle.covariance.kernel import Kernel, block
from hmle.covariance.slopes import Slopes
from hmle.linalg.blas import gemm, syrk, trmm, trtri
from hmle.linalg.cholesky import symmetric_inverse
from hmle.linalg.ldl.box_tree import BoxTree, Links
from hmle.linalg.ldl.front import Front, new_front, pair_slot, put, take, transposed
from hmle.linalg.ldl.norms import Steps
from hmle.linalg.ldl.schedule import Schedule
from hmle.linalg.multipole.forms import dense_sums, row_sums
from hmle.runtime.jit import jit
from hmle.runtime.threads import share

_WORTH_SHARING = 2e8  # operations in a step


def inverse_sums(
    tree: BoxTree,
    schedule: Schedule,
    steps: Steps,
    layout: tuple[np.ndarray, np.ndarray],
    points: np.ndarray,
    slopes: Slopes,
    parts: Sequence[Kernel],
    advance: Callable[[], None],
) -> tuple[np.ndarray, np.ndarray]:
    """The sums of `contract` with C⁻¹ as the weights; and its diagonal above the `row_sums` of each part.

    `layout` is a `Sweep`'s, and `points` are all the packed points.
    """
    links, front, (offsets, kept) = tree.links, new_front(tree.slots), layout
    sums, by_point = slopes.zeros(tree.size + 1), np.zeros((1 + len(parts), points.shape[1]))
    top = steps.get(tree.size)
    assert top
    inverse = symmetric_inverse(top.factor)
    sums[-1] = dense_sums(slopes, top.points, inverse)
    by_point[:, top.rows] = [inverse.diagonal(), *(row_sums(part, top.points, inverse) for part in parts)]
    for cell in tree.roots.tolist():
        for other in tree.ring(cell)[tree.ring(cell) <= cell].tolist():
            rows, columns = (slice(offsets[k], offsets[k] + kept[k]) for k in (other, cell))
            put(front, pair_slot(links, cell, other), inverse[rows, columns].copy())
    del inverse

    def restore(cell: int) -> None:
        if not (step := steps.get(cell)):
            return
        panel, root, solved = _begin(step.factor, step.points.shape[1])
        if step.flops > _WORTH_SHARING:  # the top levels have too few cells to keep all threads busy
            share(
                lambda a: _couple(front, links, step.near, step.starts, solved, panel, a, a + 1),
                len(step.near),
            )
        else:
            _couple(front, links, step.near, step.starts, solved, panel, 0, len(step.near))
        _complete(panel, root, solved, step.interpolation)
        _widen(front, links, step.near, step.starts, step.order, panel)
        by_point[0, step.rows[: len(panel)]] += panel.diagonal()
        # The schedule orders cells that share a neighbour.
        for totals, part in zip(by_point[1:], parts, strict=True):
            products = panel * block(part, step.points, points[:, step.rows])
            totals[step.rows] += np.append(products.sum(axis=1), products[:, len(panel) :].sum(axis=0))
        _contract_panel(slopes, points, step.rows, panel, sums[cell])
        advance()

    schedule.unwind(restore, lambda cell: _split(front, links, cell, offsets, kept))
    return sums.sum(axis=0), by_point


@jit
def _begin(factor: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Room for the cell's panel; L⁻¹; and F = L⁻ᵀE, behind r unused columns."""
    r, width = factor.shape
    root, solved = np.zeros((r, r)), factor.copy()
    for i in range(r):
        for j in range(i + 1):
            root[i, j] = factor[i, j]
    trtri(root)
    trmm(root, True, solved[:, r:], False)
    return np.empty((m, width)), root, solved


@jit
def _couple(
    front: Front,
    links: Links,
    near: np.ndarray,
    starts: np.ndarray,
    solved: np.ndarray,
    panel: np.ndarray,
    first: int,
    last: int,
) -> None:
    """The rows of R against the cells ``near[first:last]``: −F·Z."""
    for a in range(first, last):
        target, beta = panel[: len(solved), starts[a] : starts[a + 1]], 0.0
        for b in range(len(near)):
            part = front[pair_slot(links, near[a], near[b])]
            gemm(-1.0, solved[:, starts[b] : starts[b + 1]], False, part, near[a] < near[b], beta, target)
            beta = 1.0


@jit
def _complete(panel: np.ndarray, root: np.ndarray, solved: np.ndarray, t: np.ndarray) -> None:
    """Add R against itself, and change back from the variables z_R − T z_S."""
    r, m = len(root), len(panel)
    own = panel[:r, :r]
    gemm(-1.0, panel[:r, r:], False, solved[:, r:], True, 0.0, own)
    syrk(1.0, root, True, 1.0, own)
    for i in range(r):
        for j in range(i):
            own[j, i] = own[i, j]
    before = transposed(panel[:r, r:m])
    gemm(-1.0, own, False, t, False, 1.0, panel[:r, r:m])
    gemm(-1.0, t, True, panel[:r, r:], False, 0.0, panel[r:, r:])
    gemm(-1.0, before, False, t, False, 1.0, panel[r:, r:m])
    for i in range(r, m):
        for j in range(r):
            panel[i, j] = panel[j, i]


@jit
def _widen(
    front: Front, links: Links, near: np.ndarray, starts: np.ndarray, order: np.ndarray, panel: np.ndarray
) -> None:
    """Give all the cell's slots its redundant points again, and add the panel."""
    cell, m, r = near[0], len(order), starts[0]
    a = 1
    for other in links.ring[links.ring_start[cell] : links.ring_start[cell + 1]]:
        slot = pair_slot(links, cell, other)
        before = front[slot]
        if other == cell:
            after = np.empty((m, m))
            for i in range(m):
                row = after[order[i]]
                for j in range(m):
                    row[order[j]] = panel[i, j] + (before[i - r, j - r] if min(i, j) >= r else 0.0)
            front[slot] = after
            continue
        before = transposed(before) if other < cell else before
        after, beside = np.zeros((m, before.shape[1])), a < len(near) and near[a] == other
        for i in range(0 if beside else r, m):
            row = after[order[i]]
            if i >= r:
                source = before[i - r]
                for j in range(len(row)):
                    row[j] = source[j]
            if beside:
                added = panel[i, starts[a] :]
                for j in range(len(row)):
                    row[j] += added[j]
        a += beside
        front[slot] = transposed(after) if other < cell else after


@jit
def _contract_panel(
    slopes: Slopes, points: np.ndarray, rows: np.ndarray, panel: np.ndarray, sums: np.ndarray
) -> None:
    """Add a panel's sums. A pair with a neighbour stands for its mirror image too."""
    places = np.empty((len(points), len(rows)))
    for axis in range(len(points)):
        for j in range(len(rows)):
            places[axis, j] = points[axis, rows[j]]
    for i in range(len(panel)):
        beside = panel[i, len(panel) :]
        for j in range(len(beside)):
            beside[j] *= 2
    contract(slopes, places[:, : len(panel)].copy(), places, panel, sums)


@jit
def _split(front: Front, links: Links, cell: int, offsets: np.ndarray, kept: np.ndarray) -> None:
    """Undo `merge_earlier`: hand the slots of a cell with itself and with earlier cells to their children."""
    for earlier in links.ring[links.ring_start[cell] : links.ring_start[cell + 1]]:
        if earlier > cell:
            break
        whole = take(front, pair_slot(links, earlier, cell))
        for child in links.children[links.child_start[cell] : links.child_start[cell + 1]]:
            for other in links.ring[links.ring_start[child] : links.ring_start[child + 1]]:
                if links.parent[other] == earlier and (earlier != cell or other <= child):
                    top, left = offsets[other], offsets[child]
                    part = whole[top : top + kept[other], left : left + kept[child]].copy()
                    front[pair_slot(links, child, other)] = part if other <= child else transposed(part)
