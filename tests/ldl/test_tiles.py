"""The tasks that Dask runs, without a cluster."""

import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from layouts import LAYOUTS, sites

import hmle
from hmle.covariance.points import Points
from hmle.linalg.ldl.box_tree import build_tree
from hmle.linalg.ldl.distributed import _eliminate_tile, _unpack
from hmle.linalg.ldl.elimination import prepare
from hmle.linalg.ldl.schedule import Schedule
from hmle.linalg.ldl.threaded import ThreadedFactor
from hmle.linalg.ldl.tiling import plan_tiles
from hmle.runtime.threads import serial_blas


def run_tiles(elimination, table):
    *tasks, top = plan_tiles(elimination.tree)
    results, eliminated = [], []
    for number, task in enumerate(tasks):
        parcels = [results[source][number] for source in task.sources]
        before = pickle.dumps(parcels)
        entering = table[:, elimination.tree.entry_start[task.cells[0]] :]
        results.append(_eliminate_tile(task, entering, False, elimination, parcels))
        assert pickle.dumps(parcels) == before, "Dask may run a task again on the same inputs"
        eliminated += results[-1]["summary"].eliminated
    front = _unpack(elimination, top, [results[source][len(tasks)] for source in top.sources])
    return [*eliminated, elimination.finish(front)[1]]


def by_cell(eliminated):
    return {part.cell: (part.rows, part.pivots, part.values) for part in eliminated}


@given(layout=st.sampled_from(sorted(LAYOUTS)), n=st.integers(10, 3000))
def test_tiles_give_the_bits_of_threads_and_leave_their_inputs_alone(layout, n):
    X, cov = sites(layout, n), hmle.Matern(1, 0.1, 1.0, 0.1)
    n, d = X.shape
    with serial_blas():
        tree = build_tree(X, np.eye(d), tiled=True)
        elimination, table = prepare(
            tree, Points.plain(X), cov.kernel(d), np.full(n, cov.nugget), 1e-2, X[:, :1]
        )
        threaded = ThreadedFactor(elimination, table, Schedule(tree), None, lambda count: None)
        np.testing.assert_equal(by_cell(run_tiles(elimination, table)), by_cell(threaded.eliminated))
