"""The factorisation on real worker processes, bound to loopback."""

import os
import socket
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from clusters import distributed, local_client, local_cluster
from layouts import sites

import hmle
from hmle.kriging import universal
from hmle.linalg.ldl import distributed as factors
from hmle.linalg.sparse.crews import Threads
from hmle.runtime import cluster as jobs
from hmle.runtime import threads, workers
from hmle.runtime.cluster import connect, gather, map_jobs

COV = hmle.Matern(1, 0.1, 1.2, 0.01)


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, connect(cluster.scheduler_address) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.mark.parametrize(
    "options", [{}, {"likelihood": "poisson", "method": "reml"}], ids=["gaussian", "counts"]
)
def test_a_sparse_fit_runs_on_the_workers_with_its_gradients(client, monkeypatch, options):
    X = np.random.default_rng(0).random((700, 2))
    y = hmle.simulate(X, COV, 0)
    y = np.random.default_rng(0).poisson(30 * np.exp(y)) if options else y
    model = {
        "solver": "sparse",
        "fixed": {"nu": 1.2, "length_scale": 0.1, "nugget": 0.01} if options else {"nu": 1.2},
    }
    local = hmle.GaussianProcess(**model, **options).fit(X, y)
    monkeypatch.delattr(Threads, "keep")  # so this process cannot hold a factor
    gp = hmle.GaussianProcess(client=client, **model, **options).fit(X, y)
    assert gp.log_likelihood_ == pytest.approx(local.log_likelihood_, abs=1e-9)
    np.testing.assert_allclose(gp.predict(X[:9] + 0.01, True), local.predict(X[:9] + 0.01, True), atol=1e-9)


def test_each_worker_holds_the_sparse_factor_of_one_region(client):
    X = np.random.default_rng(0).random((30_000, 2))
    factor = hmle.factorize(X, COV, "sparse", tol=0.01, client=client)._draft.sparse
    holders = client.who_has([panel.bundle for panel in factor._panels])
    rows = {}
    for panel, part in zip(factor._panels, factor.pattern.parts, strict=True):
        rows.setdefault(holders[panel.bundle.key][0], set()).update(part.rows.tolist())
    assert len(rows) == 2 and max(map(len, rows.values())) < 0.7 * len(X)
    y = X[:, 0]
    found, wanted = (
        hmle.log_likelihood(X[:900], y[:900], COV, "sparse", client=one, gradient=True)
        for one in (client, None)
    )
    assert found == wanted


def test_the_client_keeps_its_threads_beside_local_workers(client, monkeypatch):
    monkeypatch.delenv("HMLE_NUM_THREADS", raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(threads, "cores", lambda: 5)
    assert threads.thread_count() == 5
    assert set(client.run(threads.thread_count).values()) == {1}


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
@pytest.mark.slow
def test_other_numbers_of_workers(workers):
    with local_client(workers) as client:
        assert_like_local(sites("uniform", 5000), client)


@pytest.mark.parametrize("layout", ["clusters", "1-D", "globe", "3-D"])
@pytest.mark.slow
def test_layouts(client, layout):
    assert_like_local(sites(layout, 3000), client)


@pytest.mark.slow
def test_the_factors_stay_on_the_workers(client):
    remote = assert_like_local(sites("uniform", 15_000), client)
    sizes, places = client.nbytes(summary=False), client.who_has()
    held = [
        sum(size for key, size in sizes.items() if worker in places.get(key, ()))
        for worker in client.nthreads()
    ]
    assert min(held) > 0.2 * remote.nbytes
    assert remote._factor._top.nbytes < 0.2 * remote.nbytes


@pytest.mark.skipif(sys.platform != "linux", reason="other systems hide a process's sockets")
def test_the_tests_listen_on_loopback_only_and_serve_no_http(client):
    processes = [psutil.Process(number) for number in (os.getpid(), *client.run(os.getpid).values())]
    ports = [[c.laddr for c in process.net_connections() if c.status == "LISTEN"] for process in processes]
    assert {address.ip for own in ports for address in own} == {"127.0.0.1"}
    # The scheduler and two nannies here, and each worker's one port.
    assert [len(own) for own in ports] == [3, 1, 1]


def test_independent_jobs_run_on_the_workers(client):
    results = map_jobs(lambda pair: (sum(pair), os.getpid()), [(i, 1) for i in range(6)], client)
    assert [total for total, _ in results] == [1, 2, 3, 4, 5, 6]
    assert os.getpid() not in {process for _, process in results}


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_worker_killed_at_each_stage_changes_nothing(client, monkeypatch):
    X = sites("uniform", 1500)
    y, new = hmle.simulate(X, COV, random_state=0), X[:60] + 0.001
    gp = hmle.GaussianProcess(COV, fixed="all", solver="hierarchical", client=client)
    # Each stage's work, and the function during whose tasks a worker is lost.
    stages = [
        (lambda: hmle.log_likelihood(X, y, COV, "hierarchical", client=client), "__init__"),
        (lambda: (gp.fit(X, y).log_likelihood_, gp.coef_), "__init__"),
        (lambda: gp.predict(new), "map_jobs"),
        (lambda: gp.predict(new, return_std=True), "_squared_norms"),
        (lambda: gp.sample_y(new, 2), "apply"),
    ]

    def kill_and_gather(_, futures):
        if armed == [sys._getframe(1).f_code.co_name]:
            processes = client.run(os.getpid)
            # Whatever has finished is lost too. Variances lose every worker, so no copy of an input is left.
            futures[0].exception()
            doomed = (
                processes if armed.pop() == "_squared_norms" else client.who_has(futures[:1])[futures[0].key]
            )
            for worker in doomed:
                psutil.Process(processes[worker]).kill()
            while set(doomed) & set(client.nthreads()):
                time.sleep(0.01)
        return gather(client, futures)

    monkeypatch.setattr(universal, "_SITES_PER_JOB", 20)
    expected, armed = [work() for work, _ in stages], []
    for module in (factors, jobs):
        monkeypatch.setattr(module, "gather", kill_and_gather)
    for (work, where), result in zip(stages, expected, strict=True):
        client.wait_for_workers(2, timeout=60)
        armed.append(where)
        np.testing.assert_equal(work(), result)
        assert not armed


def test_a_call_from_inside_a_task_on_one_thread():
    X = sites("uniform", 300)

    def task():
        return hmle.factorize(X, COV, "hierarchical", client=distributed.get_client()).solve(X)

    with local_client(processes=False) as client:
        expected = hmle.factorize(X, COV, "hierarchical", client=client).solve(X)
        np.testing.assert_array_equal(client.submit(task).result(timeout=60), expected)


def test_an_adaptive_cluster_is_waited_for_and_an_empty_one_is_not(monkeypatch):
    monkeypatch.setattr(workers, "_WAIT_SECONDS", 0)
    with local_client(0, processes=False) as client:
        with pytest.raises(hmle.InputError, match="no workers"):
            map_jobs(abs, [-1], client)
        monkeypatch.setenv("HMLE_WORKER_TIMEOUT", "soon")
        with pytest.raises(hmle.InputError, match="number of seconds"):
            map_jobs(abs, [-1], client)
        monkeypatch.delenv("HMLE_WORKER_TIMEOUT")
        adaptive = client.cluster.adapt(minimum=0, maximum=1, interval="50ms")
        assert map_jobs(abs, [-1, -2], client) == [1, 2]

        # Someone who has only the address cannot know that the cluster is adaptive.
        monkeypatch.setenv("HMLE_WORKER_TIMEOUT", "60")
        while client.nthreads():
            time.sleep(0.02)
        with connect(client.scheduler.address) as other:
            assert map_jobs(abs, [-3], other) == [3]
        adaptive.stop()


def test_a_worker_without_this_hmle_is_refused():
    def run(code):
        client.run(exec, f"import sys; {code}", {})

    with local_client() as client:
        for code, message in [
            ("sys.modules['hmle'] = None", "cannot import hmle"),
            (
                "sys.modules['hmle'] = old = type(sys)('hmle'); old.__version__ = '0.0.3'",
                "another hmle, 0.0.3",
            ),
            ("del sys.modules['hmle']; import hmle.runtime.workers as w; w.BUILD = '7.0'", "has hmle 7.0"),
        ]:
            run(code)
            with pytest.raises(hmle.InputError, match=f"worker tcp://127.0.0.1.* {message}"):
                hmle.factorize([[0.0]], COV, client=client)


def test_a_worker_that_joins_during_the_work_is_checked(monkeypatch):
    monkeypatch.setattr(jobs, "_CHECK_SECONDS", 0.05)
    with local_client(0, processes=False) as client:
        assert workers.checked_workers(client) == []
        monkeypatch.setattr(workers, "_BUILD", "sys:platform")
        stuck = client.submit(abs, -1, resources={"absent": 1})
        client.cluster.scale(1)
        with pytest.raises(hmle.InputError, match=f"worker .* has hmle {sys.platform}"):
            gather(client, [stuck])


@pytest.mark.slow
def test_an_unreachable_scheduler_is_named():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(hmle.InputError, match=f"cannot reach a Dask scheduler at {address}"):
            connect(address)


def test_a_client_must_be_one():
    with pytest.raises(hmle.InputError, match="Client"):
        hmle.factorize([[0.0]], COV, client="localhost")
