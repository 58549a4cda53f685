"""The whole process stays within its limit, and what goes to disk changes no result."""

import platform
import subprocess
import sys
import time

import numpy as np
import pytest
from layouts import sites

import hmle
from hmle.linalg.ldl.store import RecentSteps
from hmle.runtime import room

COV = hmle.Matern(1, 0.1, 0.8, 0.01)
linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and needs an enforced ulimit")

# The draws need a second factorisation while the first is held.
JOB = """
import numpy as np, hmle
from hmle.process import posterior_of

@hmle.num_threads(2)
def job(n, solver, limit=None):
    X = np.random.default_rng(0).random((n, 2)) * [1, 0.1]
    cov = hmle.Matern(1, 0.03, 1.2, 1e-6)
    gp = hmle.GaussianProcess(cov, fixed="all", tol=1e-4, solver=solver, memory_limit=limit)
    gp.fit(X, np.sin(9 * X[:, 0]))
    gp.predict(X[:200] + 1e-4, return_std=True)
    gp.sample_y(X[:200] + 1e-4, 2)
    factor = posterior_of(gp).kriging.factor
    return factor._factor._store.disk_bytes if solver == "hierarchical" else 0
"""


def python(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


@linux
@pytest.mark.slow
@pytest.mark.parametrize("solver", ["hierarchical", "auto"])
def test_the_peak_of_a_whole_job_is_within_the_limit(solver):
    python(JOB + f"job(3000, {solver!r})")  # the compiler's memory is no part of the promise
    peak = "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"
    spilled, kibibytes = map(int, python(JOB + f"print(job(50_000, {solver!r}, 300e6), {peak})"))
    assert (spilled > 0) == (solver == "hierarchical")
    assert kibibytes * 1024 < 300e6 + 0.3e9


@linux
@pytest.mark.parametrize(("kind", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_budget_follows_ulimit(kind, used):
    code = f"""
import resource, psutil
from hmle.runtime.memory import headroom, memory_budget
resource.setrlimit(resource.{kind}, (psutil.Process().memory_info().{used} + 10**8, -1))
print(memory_budget(None), headroom("1TB"))
"""
    assert list(map(float, python(code))) == pytest.approx([0.8e8, 0.8e8], rel=0.1)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is asked to give memory back")
@pytest.mark.parametrize("check", ["room.reserve", "memory.require_memory"])
def test_memory_that_the_last_job_freed_does_not_refuse_the_next(check):
    code = f"""
import types, psutil
from hmle.runtime import memory, room
process = psutil.Process()
total = process.memory_info().rss + 3e8
psutil.virtual_memory = lambda: types.SimpleNamespace(available=total - process.memory_info().rss)
blocks = [b"x" * 50_000 for _ in range(4000)]
blocks = blocks[::100] + blocks[-1:]  # these keep the heap from shrinking by itself
print(room.attainable(None))
{check}(1.5e8, None, "the next job")
"""
    assert float(*python(code)) < 1.5e8


@pytest.fixture
def factor():
    return hmle.factorize(sites("uniform", 4000), COV)


def test_a_later_job_pushes_factors_to_disk_and_they_still_work(factor, monkeypatch):
    X, store = sites("uniform", 4000), factor._factor._store
    expected = factor.solve(X), factor.explained_variance(X[:300] + 0.01)
    room.make_room(2e7, "1TB")
    with pytest.raises(hmle.MemoryLimitError):
        room.reserve(1e18, None, "a hopeless job")
    assert store.disk_bytes == 0
    monkeypatch.setattr(room, "_living", lambda: [store])
    room.make_room(1e9, "1MB")
    assert store.resident_bytes == 0 and store.disk_bytes > 0.8 * factor.nbytes
    np.testing.assert_equal((factor.solve(X), factor.explained_variance(X[:300] + 0.01)), expected)


def test_a_job_that_outgrows_its_estimate_spills(factor, monkeypatch):
    store, check = factor._factor._store, room.guard(None)
    assert store in room._living()
    monkeypatch.setattr(room, "_living", lambda: [store])
    monkeypatch.setattr(room, "headroom", lambda _: 0)
    time.sleep(1.5 * room._PAUSE)
    check()
    assert store.resident_bytes == 0


def test_sweeps_keep_the_steps_last_read_within_their_room(factor):
    store = factor._factor._store
    store.spill(np.inf)
    first, second = [cell for cell in range(factor._elimination.tree.size) if store.on_disk(cell)][:2]
    sizes = [step.factor.nbytes + step.interpolation.nbytes for step in map(store.get, (first, second))]
    recent = RecentSteps(store, max(sizes))
    step = recent.get(first)
    assert recent.get(first) is step
    recent.get(second)
    assert recent.get(first) is not step
