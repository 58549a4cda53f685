"""Run one measurement in a process of its own, so that its peak memory is its own."""

import os
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import hmle
from benchmarks.common import peak_gb

RESULTS = Path(__file__).parent / "results"
MODELS = {"G5": hmle.Matern(1.5, 0.06324, 1.5), "G13": hmle.Matern(1.5, 0.06324, 1.5, 0.27)}


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result and the seconds it took."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def warm_up() -> None:
    """Load the compiled code."""
    X = np.random.default_rng(0).random((1500, 2))
    for solver in ("dense", "hierarchical", "sparse"):
        y = hmle.simulate(X, MODELS["G13"], 0, solver=solver)
        hmle.log_likelihood(X, y, MODELS["G13"], solver, gradient=True)


def _measure(function: Callable[..., Any], arguments: tuple, options: dict) -> tuple[Any, float, float]:
    warm_up()
    return *timed(function, *arguments, **options), peak_gb()


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """One that does not inherit this process's peak memory."""
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def isolated(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float, float]:
    """The result, the seconds, and the peak gigabytes of the whole process."""
    return in_fresh_process(_measure, function, arguments, options)


def _sites(n: int) -> np.ndarray:
    """The competition's design, which ends at a million; beyond that, a finer grid with the same jitter."""
    if n <= 10**6:
        return hmle.datasets.competition_sites(n, random_state=0)
    random, side = np.random.default_rng(0), int(np.ceil(np.sqrt(n)))
    cells = np.column_stack(np.divmod(random.permutation(side**2)[:n], side))
    return (cells + 0.5 + random.uniform(-0.4, 0.4, cells.shape)) / side


def _simulate(model: str, n: int) -> np.ndarray:
    X = _sites(n)
    return np.column_stack([X, hmle.simulate(X, MODELS[model], 1, solver="sparse" if n > 10**6 else "auto")])


def kept(name: str, function: Callable[..., np.ndarray], *arguments: Any, **options: Any) -> np.ndarray:
    """A result that is kept on disk between runs."""
    path = RESULTS / f"{name}.npy"
    if not path.exists():
        RESULTS.mkdir(exist_ok=True)
        np.save(path, isolated(function, *arguments, **options)[0])
    return np.load(path)


def field(model: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Competition-like sites and a draw of the model there."""
    table = kept(f"field-{model}-{n}", _simulate, model, n)
    return table[:, :2].copy(), table[:, 2].copy()


def on_two_cores(function: Callable[[Any], Any], jobs: Iterable[Any]) -> list[Any]:
    """For many small fits, which gain little from threads. It leaves later processes one thread too."""
    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with ProcessPoolExecutor(2, get_context("spawn"), warnings.simplefilter, ("ignore",)) as pool:
        return list(pool.map(function, jobs))
