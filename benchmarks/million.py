"""Simulate a million points of G5's model, fit nine tenths of them, and predict the rest."""

import argparse
import logging
import time

import hmle
from benchmarks.common import markdown_table, peak_gb

TRUTH = hmle.Matern(variance=1.5, length_scale=0.06324, nu=1.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=1_000_000)
    parser.add_argument("--memory-limit", help="such as 18GB")
    parser.add_argument("--verbose", action="store_true", help="log each likelihood")
    args = parser.parse_args()
    if args.verbose:
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    rows, start = [], time.perf_counter()

    def finished(step: str) -> None:
        nonlocal start
        rows.append((step, f"{time.perf_counter() - start:.0f}", f"{peak_gb():.1f}"))
        start = time.perf_counter()

    X, split = hmle.datasets.competition_sites(args.n), args.n * 9 // 10
    y = hmle.simulate(X, TRUTH, random_state=0, memory_limit=args.memory_limit)
    finished(f"simulate {args.n:,}")
    gp = hmle.GaussianProcess(trend="zero", memory_limit=args.memory_limit).fit(X[:split], y[:split])
    finished(f"fit {split:,}")
    print(gp.summary(), flush=True)
    mean, std = gp.predict(X[split:], return_std=True, include_noise=True)
    finished(f"means and stds at {args.n - split:,}")
    scores = hmle.metrics.scores(y[split:], mean, std)
    print(f"\n{markdown_table(('step', 'seconds', 'peak GB so far'), rows)}\n")
    print(f"RMSE {scores['rmse']:.5f}, coverage {scores['coverage']:.1%}")


if __name__ == "__main__":
    main()
