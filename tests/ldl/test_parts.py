import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from layouts import LAYOUTS, sites

import hmle
from hmle.covariance.points import Points
from hmle.linalg.ldl.box_tree import build_tree
from hmle.linalg.ldl.elimination import Elimination, prepare
from hmle.linalg.ldl.footprint import estimate_footprint
from hmle.linalg.ldl.skeleton import interpolate


@given(
    height=st.integers(1, 120), width=st.integers(1, 90), decay=st.floats(0.2, 0.95), digits=st.floats(1, 13)
)
def test_interpolation_meets_its_threshold_at_nearly_the_best_rank(height, width, decay, digits):
    rng, size, threshold = np.random.default_rng(height), min(height, width), 10**-digits
    left, right = (np.linalg.qr(rng.standard_normal((n, size)))[0] for n in (height, width))
    singular = decay ** np.arange(size)
    a = left * singular @ right.T
    order, weights = interpolate(a.copy(), threshold)
    rank = weights.shape[1]
    assert sorted(order) == list(range(width))
    assert (
        np.linalg.norm(a[:, order[rank:]] - a[:, order[:rank]] @ weights.T, axis=0).max(initial=0)
        < 1.2 * threshold
    )
    assert rank <= np.count_nonzero(singular > 0.1 * threshold)


def test_a_zero_matrix_has_no_skeleton():
    assert interpolate(np.zeros((5, 4)), 1e-9)[1].shape == (4, 0)


@given(layout=st.sampled_from(sorted(LAYOUTS)), n=st.integers(10, 4000), tiled=st.booleans())
def test_the_tree_holds_each_point_once_and_links_what_is_close(layout, n, tiled):
    X = sites(layout, n)
    tree = build_tree(X, np.eye(X.shape[1]), tiled)
    assert sorted(tree.entries) == list(range(len(X)))
    homes = np.repeat(np.arange(tree.size), np.diff(tree.entry_start))
    inside = tree.locate(X[tree.entries])[tree.level[homes], np.arange(len(X))] - tree.coordinates[homes]
    assert (np.abs(inside - 0.5) < 0.5 + 1e-6).all()
    for cell in range(0, tree.size, 7):
        close = (tree.level == tree.level[cell]) & (
            np.abs(tree.coordinates - tree.coordinates[cell]) <= 2
        ).all(axis=1)
        np.testing.assert_array_equal(tree.ring(cell), np.flatnonzero(close))


def footprint(X, cov, tol):
    n, d = X.shape
    tree = build_tree(X, np.eye(d))
    return estimate_footprint(
        *prepare(tree, Points.plain(X), cov.kernel(d), np.full(n, cov.nugget), tol, np.empty((n, 0)))
    )


@pytest.mark.parametrize("layout", ["uniform", "clusters", "lines", "globe", "1-D"])
@pytest.mark.parametrize("cov", [hmle.Matern(1, 0.05, 1.0), hmle.Matern(1, 0.1, 1.5, 0.2)])
def test_the_factor_is_about_as_large_as_estimated(layout, cov):
    X = sites(layout, 8000)
    F = hmle.factorize(X, cov)
    assert 0.6 < footprint(X, cov, F.tol).factor / F.nbytes < 2


@numba.njit
def front_bytes(front):
    return sum([8 * block.size for block in front])


@pytest.mark.parametrize("layout", ["uniform", "clusters", "globe", "3-D"])
@pytest.mark.slow
def test_the_estimate_covers_the_front_and_is_close_in_a_volume(layout, monkeypatch):
    X, cov, sizes, reduce = sites(layout, 12_000), hmle.Matern(1, 0.06, 1.0, 0.01), [], Elimination.reduce

    def watched(self, front, cell):
        sizes.append(front_bytes(front))
        return reduce(self, front, cell)

    monkeypatch.setattr(Elimination, "reduce", watched)
    with hmle.num_threads(1):
        F = hmle.factorize(X, cov, "hierarchical")
    ratio = footprint(X, cov, F.tol).front / max(sizes)
    assert ratio > 1
    # On a small surface most of the estimate is for the points and the top, which are not in the front.
    assert ratio < 3 or layout != "3-D"
