"""Invariances, retries, memory limits and errors."""

import logging
import shutil
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from layouts import sites

import hmle
from hmle import Matern
from hmle.runtime.memory import parse_size

SOLVERS = ["dense", "hierarchical"]
COV = Matern(1, 0.1, 1.5, 1e-4)


@pytest.fixture(scope="module")
def data():
    X = sites("uniform", 3000)
    return X, hmle.simulate(X, COV, random_state=0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_threads_do_not_change_a_bit(data, solver):
    X, y = data

    def results(threads):
        with hmle.num_threads(threads):
            F = hmle.factorize(X, COV, solver)
            return np.concatenate([[F.logdet], F.solve(y), F.explained_variance(X[:400] + 0.01)])

    with ThreadPoolExecutor(2) as pool:
        for other in pool.map(results, [2, 5]):
            np.testing.assert_array_equal(other, results(1))


@pytest.mark.parametrize("solver", ["dense", "hierarchical"])
def test_a_right_hand_side_is_overwritten_only_on_request(data, solver):
    X, F = data[0], hmle.factorize(data[0], COV, solver)
    for apply in (F.whiten, F.colour):
        kept, frozen, spent = X.copy(), X.copy(), X.copy()
        frozen.flags.writeable = False
        expected = apply(kept)
        np.testing.assert_array_equal(kept, X)
        for b in (frozen, np.asfortranarray(X), spent):
            np.testing.assert_array_equal(apply(b, overwrite=True), expected)
        np.testing.assert_array_equal(spent, expected)


def test_order_origin_and_units_do_not_matter(data):
    X, y = data
    value = hmle.log_likelihood(X, y, COV, "hierarchical")
    order = np.random.default_rng(0).permutation(len(y))
    assert hmle.log_likelihood(X[order], y[order], COV, "hierarchical") == pytest.approx(value, abs=1e-9)
    for unit in (1e-9, 1e9):
        scaled = Matern(unit**2, 100, 1.5, 1e-4 * unit**2)
        moved = hmle.log_likelihood(1000 * X + [5e5, 5e6], unit * y, scaled, "hierarchical")
        assert moved + len(y) * np.log(unit) == pytest.approx(value, abs=2e-3)


def test_a_bad_pivot_tightens_the_tolerance_before_any_jitter(data):
    cov = Matern(1, 0.1, 2.5)
    F = hmle.factorize(data[0], cov, "hierarchical", tol=100)
    assert F.tol < 100
    assert F.jitter == 0


@pytest.mark.parametrize("solver", SOLVERS)
def test_jitter_is_reported(data, solver):
    with pytest.warns(hmle.HmleWarning, match="jitter of"):
        F = hmle.factorize(data[0][:1500], Matern(1, 1, 10), solver)
    assert 0 < F.jitter < 1e-9
    assert np.isfinite(F.logdet)


def test_simulation_at_repeated_sites():
    X = np.tile(sites("uniform", 50), (2, 1))
    with warnings.catch_warnings(action="error"):
        exact, noisy = (hmle.simulate(X, Matern(1, 0.1, 1, nugget), random_state=0) for nugget in (0, 0.1))
    np.testing.assert_array_equal(exact[:50], exact[50:])
    assert np.var(noisy[:50] - noisy[50:]) == pytest.approx(0.2, rel=0.5)


def test_many_copies_of_one_site():
    n, y = 500, np.random.default_rng(0).standard_normal(500)
    expected = -0.5 * (n * np.log(2 * np.pi) + np.log(1 + n) + y @ y - y.sum() ** 2 / (1 + n))
    assert hmle.log_likelihood(np.ones((n, 2)), y, Matern(nugget=1), "hierarchical") == pytest.approx(
        expected
    )


def test_factors_beyond_the_limit_go_to_disk_and_leave_no_file(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    X, cov = sites("strip", 40_000), Matern(1, 0.1, 0.8, 0.01)
    whole = hmle.factorize(X, cov)
    with caplog.at_level(logging.INFO, "hmle"):
        bounded = hmle.factorize(X, cov, memory_limit=0.8 * whole.nbytes)
    assert "on disk" in caplog.text
    assert 0.2 < bounded._factor._store.disk_bytes / whole.nbytes < 1
    np.testing.assert_array_equal(bounded.solve(X), whole.solve(X))
    np.testing.assert_array_equal(
        bounded.explained_variance(X[:5] + 0.01), whole.explained_variance(X[:5] + 0.01)
    )
    del bounded
    assert not list(tmp_path.iterdir())

    monkeypatch.setattr(
        shutil, "disk_usage", lambda _, real=shutil.disk_usage: real(tmp_path)._replace(free=10)
    )
    with pytest.raises(hmle.MemoryLimitError, match="TMPDIR"):
        hmle.factorize(X, cov, memory_limit=0.8 * whole.nbytes)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_job_that_cannot_fit_is_refused_with_its_need(data, solver):
    with pytest.raises(
        hmle.MemoryLimitError, match=r"needs about .* MB of memory, but the memory limit is 1 MB"
    ):
        hmle.log_likelihood(*data, COV, solver, memory_limit="1MB")


def test_sizes():
    assert [parse_size(size) for size in (5, "4GB", "1.5 g", "2 MiB", "1e3")] == [5, 4e9, 1.5e9, 2**21, 1000]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"X": [[0, 0], [np.nan, 1], [2, 2]]}, "X holds NaN"),
        ({"y": [1, np.inf, 0]}, "y holds infinite"),
        ({"y": np.ma.masked_equal([1, -9999, 0], -9999)}, "y holds NaN"),
        ({"y": [1, 2]}, "3 sites"),
        ({"y": ["a", "b", "c"]}, "numbers"),
        ({"X": np.ones((3, 4))}, "1, 2 or 3 dimensions"),
        ({"X": np.ones((0, 2)), "y": []}, "no sites"),
        ({"X": [[0, 0], [1, 1], [-0.0, 0]]}, r"repeated sites \(rows 0 and 2"),
        ({"noise": [0, -1, 0]}, "negative"),
        ({"cov": 1.0}, "Matern"),
        ({"solver": "fast"}, "solver must be"),
        ({"metric": "taxi"}, "metric must be"),
        ({"tol": 0}, "tol must be positive"),
        ({"memory_limit": "plenty"}, "memory_limit"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(hmle.InputError, match=cause):
        hmle.log_likelihood(**{"X": [[0, 0], [1, 0], [0, 1]], "y": [1, 2, 3], "cov": Matern()} | change)
