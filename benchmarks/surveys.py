"""Survey features at scale: a Tukey fit, interval coverage, and the cost of spheres, volumes and draws."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import hmle
from benchmarks.common import data_dir, load_kaust, markdown_table
from benchmarks.measure import timed


def seconds(work: Callable[[], object]) -> float:
    return timed(work)[1]


def warm_up_kriging() -> None:
    """Load the compiled code of draws and leave-one-out, so that it is not timed."""
    X = np.random.default_rng(0).random((6000, 2))
    gp = hmle.GaussianProcess(hmle.Matern(1, 0.1, 1, 0.1), fixed="all").fit(X, X[:, 0])
    gp.sample_y(X + 0.001)
    gp.leave_one_out()


def tukey() -> None:
    table = np.loadtxt(data_dir() / "kaust/tukey1_train.csv", delimiter=",", skiprows=1)
    train, test = np.delete(table, np.s_[::10], axis=0), table[::10]
    for transform in ("tukey", None):
        gp = hmle.GaussianProcess(transform=transform)
        elapsed = seconds(partial(gp.fit, train[:, :2], train[:, 2]))
        print(f"{gp.summary()}\nfit {elapsed:.0f} s")
        held_out = gp.predict(test[:, :2], return_std=True, include_noise=True)
        for name, rows, prediction in (
            ("held out", test, held_out),
            ("leave-one-out", train, gp.leave_one_out()),
        ):
            scores = hmle.metrics.scores(rows[:, 2], *prediction)
            print(f"{name}:", ", ".join(f"{key} {value:.5f}" for key, value in scores.items()), flush=True)


def coverage(fields: int = 200, n: int = 400) -> None:
    truth, hits = hmle.Matern(1.0, 0.1, 1.0, 0.05), []
    for seed in range(fields):
        random = np.random.default_rng(seed)
        X = random.random((n, 2))
        intervals = hmle.GaussianProcess().fit(X, hmle.simulate(X, truth, random)).confidence_intervals(0.95)
        hits.append([low <= getattr(truth, name) <= high for name, (low, high) in intervals.items()])
    print(f"Coverage of 95% intervals over {fields} fields of {n} points from {truth}")
    print(markdown_table(list(intervals), [[f"{share:.1%}" for share in np.mean(hits, axis=0)]]))


def geometry() -> None:
    """The globe has the square's area, so that one covariance serves both."""
    random, cov = np.random.default_rng(0), hmle.Matern(1.0, 0.06, 1.0, 0.01)
    square = random.random((50_000, 2))
    globe = np.column_stack([360 * square[:, 0], np.degrees(np.arcsin(2 * square[:, 1] - 1))])
    cases = [("square", square, {}), ("globe", globe, {"metric": "sphere", "radius": (4 * np.pi) ** -0.5})]
    cases += [("cube", random.random((n, 3)), {}) for n in (5000, 10_000, 20_000)]
    rows = [
        (name, f"{len(X):,}", f"{seconds(partial(hmle.log_likelihood, X, np.zeros(len(X)), cov, **kw)):.1f}")
        for name, X, kw in cases
    ]
    print(markdown_table(("sites", "n", "seconds for a likelihood"), rows))


def draws() -> None:
    rows = []
    for name in ("G5", "G13"):
        data = load_kaust(name)
        gp = hmle.GaussianProcess(data.covariance, fixed="all").fit(data.X, data.y)
        times = seconds(gp.leave_one_out), seconds(partial(gp.sample_y, data.X_test, 100))
        rows.append((name, *(f"{t:.1f} s" for t in times)))
    print(markdown_table(("set", "leave-one-out", "100 draws at 10,000 sites"), rows))


def main() -> None:
    studies = {study.__name__: study for study in (tukey, coverage, geometry, draws)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    chosen = [studies[name] for name in parser.parse_args().studies]
    warnings.simplefilter("ignore", hmle.HmleWarning)
    warm_up_kriging()
    for study in chosen:
        study()
        print(flush=True)


if __name__ == "__main__":
    main()
