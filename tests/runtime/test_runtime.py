import os
import platform
import subprocess
import sys
import threading

import pytest
from threadpoolctl import threadpool_info

import hmle
from hmle.runtime.progress import notify
from hmle.runtime.threads import parallel_map, run_graph, thread_count

HIERARCHICAL = """
import numpy as np, hmle
X = np.random.default_rng(0).random((1500, 2))
with hmle.show_progress():
    F = hmle.factorize(X, hmle.Matern(1, 0.1, 1, 0.1), "hierarchical")
    print(F.logdet, F.solve(X[:, 0]).sum(), F.explained_variance(X[:3]))
"""


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True, check=True
    )


@pytest.mark.slow
def test_the_first_compilation_is_announced_and_cached(tmp_path):
    first, second = (python(HIERARCHICAL, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert "Compiling" in first.stderr
    assert "Compiling" not in second.stderr
    assert first.stdout == second.stdout


def test_it_runs_without_a_cache_folder(tmp_path):
    (tmp_path / "file").touch()
    code = "import hmle; print(hmle.Matern(nu=0.5)(1.0))"
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path / "file")).stdout.startswith("0.367879441171")


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_task_reuses_freed_memory_and_restores_the_workers_setting():
    code = """
import resource
from hmle.runtime.cluster import on_one_thread

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        b"x" * 8_000_000
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(faults(), on_one_thread(faults), faults())
"""
    before, inside, after = map(int, python(code, MALLOC_TRIM_THRESHOLD_="65536").stdout.split())
    if not before:
        pytest.skip("this system does not count page faults")
    assert min(before, after) > 5 * inside


def test_tasks_wait_for_their_prerequisites():
    prerequisites, done = [[task + 1, task + 3] if task < 97 else [] for task in range(100)], []
    with hmle.num_threads(4):
        run_graph(done.append, prerequisites)
    assert sorted(done) == list(range(100))
    assert all(done.index(other) < done.index(task) for task in done for other in prerequisites[task])


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_stops_the_tasks_and_restores_the_process(error):
    def run(task):
        started.append(task)
        if task == 5:
            raise error

    parallel_map(abs, [1])
    started, before = [], (threadpool_info(), threading.active_count())
    with hmle.num_threads(3), pytest.raises(error):
        run_graph(run, [[task - 1] if task else [] for task in range(50)])
    assert started == list(range(6))
    assert (threadpool_info(), threading.active_count()) == before


def test_an_interrupt_wrapped_by_numba_is_an_interrupt():
    def run(task):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        run_graph(run, [[]])


def test_the_number_of_threads(monkeypatch):
    monkeypatch.setenv("HMLE_NUM_THREADS", "7")
    assert thread_count() == 7
    assert parallel_map(lambda _: thread_count(), range(3)) == [1, 1, 1]
    with pytest.raises(ValueError, match="threads"), hmle.num_threads(0):
        pass


def test_notices_show_only_when_asked_for(capsys):
    notify("hidden")
    with hmle.show_progress():
        notify("shown")
    assert capsys.readouterr() == ("", "shown\n")


def test_a_fit_in_a_thread_that_outlives_the_main_thread():
    code = """
import threading
import numpy as np, hmle

def fit():
    threading.main_thread().join()
    X = np.random.default_rng(0).random((500, 2))
    with hmle.num_threads(2):
        gp = hmle.GaussianProcess(fixed={"nu": 0.5}).fit(X, hmle.simulate(X, hmle.Matern(1, 0.1, 0.5), 0))
        print(gp.converged_, gp.predict(X[:3] + 0.01, return_std=True)[1].shape)

threading.Thread(target=fit).start()
"""
    result = python(code)
    assert result.stdout == "True (3,)\n", result.stderr


def test_work_goes_on_when_no_thread_can_be_started(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    before = threadpool_info()
    monkeypatch.setattr(threading.Thread, "start", refuse)
    with hmle.num_threads(3):
        assert parallel_map(abs, [-1, -2, -3]) == [1, 2, 3]
    assert threadpool_info()[: len(before)] == before
