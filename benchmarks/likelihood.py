"""One likelihood at 90,000 points: the competition sets, threads, kriging, other layouts, and compilation."""

import os
import subprocess
import sys
import tempfile
from itertools import product

import numpy as np

import hmle
from benchmarks.common import KAUST_SETS, load_kaust, markdown_table, unit_time
from benchmarks.measure import MODELS, isolated, timed, warm_up
from tests.layouts import sites

REPEATS = 2


def best_seconds(*arguments: object) -> float:
    return min(timed(hmle.log_likelihood, *arguments)[1] for _ in range(REPEATS))


def competition_sets() -> None:
    rows = []
    for name, solver in product(KAUST_SETS, ("hierarchical", "sparse")):
        data = load_kaust(name)
        value, seconds, peak = isolated(hmle.log_likelihood, data.X, data.y, data.covariance, solver)
        if name in MODELS:
            seconds = min(seconds, best_seconds(data.X, data.y, data.covariance, solver))
        error = value - data.log_likelihood
        rows.append(
            [
                f"{name}, {solver}",
                f"{seconds:.2f}",
                f"{seconds / unit_time():.2f}",
                f"{peak:.2f}",
                f"{error:+.4f}",
            ]
        )
    print(markdown_table(["set", "seconds", "U", "peak GB", "difference from the reference"], rows))


def threads_and_flops() -> None:
    data, matrix = load_kaust("G5"), np.ones((4000, 4000))
    with hmle.num_threads(1):
        one = best_seconds(data.X, data.y, data.covariance, "hierarchical")
    with hmle.num_threads(2):
        two = best_seconds(data.X, data.y, data.covariance, "hierarchical")
    flops = hmle.factorize(data.X, data.covariance).flops
    dgemm = 2 * 4000**3 / min(timed(np.matmul, matrix, matrix)[1] for _ in range(REPEATS))
    print(f"G5: one thread {one:.2f} s, two {two:.2f} s, {one / two:.2f} times as fast")
    print(f"G5: {flops / 1e9:.0f} GFlop at {flops / two / 1e9:.0f} GFlop/s; DGEMM {dgemm / 1e9:.0f} GFlop/s")


def prediction() -> None:
    new = np.random.default_rng(0).random((100_000, 2))
    for name in MODELS:
        data = load_kaust(name)
        gp = hmle.GaussianProcess(data.covariance, fixed="all", trend="zero").fit(data.X, data.y)
        seconds = timed(gp.predict, new, return_std=True)[1]
        print(f"{name}: means and stds at 100,000 sites: {seconds:.1f} s, {seconds / unit_time():.1f} U")


def layouts() -> None:
    # Tight clusters of a smooth field are singular in double precision without some nugget.
    models = MODELS["G5"].replace(nugget=1e-6), MODELS["G13"]
    rows = []
    for layout in ("uniform", "clusters", "lines"):
        X = sites(layout, 90_000)
        rows.append(
            [layout, *(f"{timed(hmle.log_likelihood, X, 0 * X[:, 0], cov)[1]:.2f}" for cov in models)]
        )
    print(markdown_table(["layout", "seconds, nugget 1e-6", "seconds, nugget 0.27"], rows))


def compilation() -> None:
    code = (
        "import hmle, numpy; X = numpy.random.rand(3000, 2); F = hmle.factorize(X, hmle.Matern(nugget=1)); "
    )
    code += "F.accuracy(X[:, 0]); F.explained_variance(X[:9])"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        cold, warm = (
            timed(subprocess.check_call, [sys.executable, "-c", code], env=environment)[1] for _ in "12"
        )
    print(f"a process on the hierarchical path: {cold:.0f} s at first, {warm:.1f} s with the cache")


if __name__ == "__main__":
    warm_up()
    print(f"U = {unit_time():.2f} s")
    for part in (competition_sets, threads_and_flops, prediction, layouts, compilation):
        part()
        print(flush=True)
