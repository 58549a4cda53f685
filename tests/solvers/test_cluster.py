"""The factorisation on real worker processes, bound to loopback."""

import os
import socket
import threading

import numpy as np
import psutil
import pytest
from layouts import sites

import hmle
from hmle.runtime.cluster import connect, map_jobs

distributed = pytest.importorskip("distributed")

COV = hmle.Matern(1, 0.1, 1.2, 0.01)


def start(workers):
    return distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )


@pytest.fixture(scope="module")
def client():
    with start(2) as cluster, connect(cluster.scheduler_address) as connected:
        connected.wait_for_workers(2)
        yield connected


def assert_like_local(X, client):
    local, remote = (hmle.factorize(X, COV, "hierarchical", client=where) for where in (None, client))
    y, new = local.sample(random_state=0)[:, 0], X[::20][::-1]
    expected = hmle.log_likelihood(X, y, COV, "hierarchical")
    assert hmle.log_likelihood(X, y, COV, "hierarchical", client=client) == pytest.approx(expected, abs=0.005)
    assert remote.logdet == pytest.approx(local.logdet, abs=0.005)
    np.testing.assert_allclose(remote.solve(y), local.solve(y), atol=0.01)
    np.testing.assert_allclose(remote.colour(remote.whiten(y)), y, atol=1e-9)
    np.testing.assert_allclose(
        1 - remote.explained_variance(new), 1 - local.explained_variance(new), rtol=1e-3
    )
    return remote


@pytest.mark.parametrize("workers", [1, 4])
def test_other_numbers_of_workers(workers):
    with start(workers) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        assert_like_local(sites("uniform", 5000), client)


@pytest.mark.parametrize("layout", ["clusters", "1-D", "globe", "3-D"])
def test_layouts(client, layout):
    assert_like_local(sites(layout, 3000), client)


def test_the_factors_stay_on_the_workers(client):
    remote = assert_like_local(sites("uniform", 15_000), client)
    sizes, places = client.nbytes(summary=False), client.who_has()
    held = [
        sum(size for key, size in sizes.items() if worker in places.get(key, ()))
        for worker in client.nthreads()
    ]
    assert min(held) > 0.2 * remote.nbytes
    assert remote._factor._top.nbytes < 0.2 * remote.nbytes


def test_independent_jobs_run_on_the_workers(client):
    results = map_jobs(lambda pair: (sum(pair), os.getpid()), [(i, 1) for i in range(6)], client)
    assert [total for total, _ in results] == [1, 2, 3, 4, 5, 6]
    assert os.getpid() not in {process for _, process in results}


def test_a_worker_killed_during_a_fit_changes_nothing(client):
    X = sites("uniform", 3000)
    y, fixed = hmle.simulate(X, COV, random_state=0), ("nu", "nugget")

    def fit():
        gp = hmle.GaussianProcess(COV, fixed=fixed, solver="hierarchical", client=client).fit(X, y)
        return gp.covariance_, gp.log_likelihood_, *gp.predict(X[:50] + 0.001, return_std=True)

    def kill_a_worker_that_holds_data():
        while not finished.wait(0.01):
            for worker, keys in client.has_what().items():
                if len(keys) > 5:
                    psutil.Process(processes[worker]).kill()
                    return killed.append(worker)

    expected, processes, killed, finished = fit(), client.run(os.getpid), [], threading.Event()
    killer = threading.Thread(target=kill_a_worker_that_holds_data)
    killer.start()
    try:
        np.testing.assert_equal(fit(), expected)
    finally:
        finished.set()
        killer.join()
    assert killed


def test_an_unreachable_scheduler_is_named():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(hmle.InputError, match=f"cannot reach a Dask scheduler at {address}"):
            connect(address)


def test_a_client_must_be_one():
    with pytest.raises(hmle.InputError, match="Client"):
        hmle.factorize([[0.0]], COV, client="localhost")
