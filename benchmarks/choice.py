"""Whole fits by solver="auto", beside each named solver. One that is slower than "auto" is stopped.

python -m benchmarks.choice
"""

import _thread
import threading
import warnings
from typing import Any

import numpy as np

import hmle
from benchmarks.common import markdown_table
from benchmarks.measure import timed, warm_up
from hmle import Gneiting, Matern
from tests.layouts import sites

_SOLVERS = "dense", "hierarchical", "sparse", "stations"
_MOST_DENSE = 8000  # points; one factorisation of more outlasts any of these fits
_IN_TIME = Gneiting(0.9, 0.08, 1.0, 0.304, 0.6, 0.9, 0.01)


def _cases() -> dict[str, tuple[np.ndarray, hmle.Structure, np.ndarray | None]]:
    random = np.random.default_rng(0)
    smooth, noisy, rough = Matern(1, 0.06, 1.5), Matern(1, 0.06, 1.5, 0.2), Matern(1, 0.05, 0.5, 0.1)
    return {
        "3,000 in a plane, noisy": (random.random((3000, 2)), noisy, None),
        "12,000, smooth": (random.random((12_000, 2)), smooth, None),
        "12,000, noisy": (random.random((12_000, 2)), noisy, None),
        "40,000, smooth": (random.random((40_000, 2)), smooth, None),
        "40,000, noisy": (random.random((40_000, 2)), noisy, None),
        "40,000, rough": (random.random((40_000, 2)), rough, None),
        "20,000 in clusters, rough": (sites("clusters", 20_000), rough, None),
        "20,000 on a line, noisy": (random.random((20_000, 1)), Matern(1, 0.002, 1.0, 0.1), None),
        "8,000 in a cube": (random.random((8000, 3)), Matern(1, 0.1, 1.0, 0.01), None),
        "3,000 events": (random.random((3000, 2)), _IN_TIME, 10 * random.random(3000)),
        "6,000 events": (random.random((6000, 2)), _IN_TIME, 20 * random.random(6000)),
        "20 stations, 500 times": (
            np.tile(random.random((20, 2)), (500, 1)),
            _IN_TIME,
            np.arange(500).repeat(20),
        ),
        "300 stations, 40 times": (
            np.tile(random.random((300, 2)), (40, 1)),
            _IN_TIME,
            np.arange(40).repeat(300),
        ),
    }


def _seconds_within(limit: float, gp: hmle.GaussianProcess, *data: Any, **keywords: Any) -> float:
    alarm = threading.Timer(limit, _thread.interrupt_main)
    alarm.start()
    try:
        return timed(gp.fit, *data, **keywords)[1]
    except (KeyboardInterrupt, hmle.InputError):
        return np.inf
    finally:
        alarm.cancel()


def _row(X: np.ndarray, cov: hmle.Structure, time: np.ndarray | None) -> list[str]:
    y, family = hmle.simulate(X, cov, 0, time=time), "matern" if time is None else "gneiting"
    gp, seconds = timed(hmle.GaussianProcess(family).fit, X, y, time=time)
    named = {
        solver: _seconds_within(seconds, hmle.GaussianProcess(family, solver=solver), X, y, time=time)
        for solver in _SOLVERS
        if solver != "dense" or len(X) <= _MOST_DENSE
    }
    best = min(named, key=named.__getitem__)
    quicker = [best, f"{seconds / named[best]:.2f}"] if named[best] < seconds else ["none", ""]
    return [gp.to_dict()["solver"], f"{seconds:.1f}", *quicker]


def main() -> None:
    warnings.simplefilter("ignore", hmle.HmleWarning)
    warm_up()
    print(markdown_table(("data", "chosen", "seconds", "a quicker solver", "times as quick"), []))
    for name, case in _cases().items():
        print(f"| {name} |", " | ".join(_row(*case)), "|", flush=True)


if __name__ == "__main__":
    main()
