"""Whole fits and predictions on the six KAUST sets, each in a process of its own."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import hmle
from benchmarks.common import KAUST_SETS, load_kaust, markdown_table, peak_gb, unit_time


def warm_up() -> None:
    """Load the compiled code, so that it is not timed."""
    X = np.random.default_rng(0).random((3000, 2))
    gp = hmle.GaussianProcess(solver="hierarchical").fit(X, hmle.simulate(X, hmle.Matern(1, 0.1, 1, 0.1), 0))
    gp.predict(X + 0.001, return_std=True)


def measure(name: str, unit: float, efficiency: bool) -> tuple[dict[str, object], dict[str, object]]:
    data = load_kaust(name)
    warm_up()
    start = time.perf_counter()
    gp = hmle.GaussianProcess(trend="zero").fit(data.X, data.y)
    fitting, peak, cov = time.perf_counter() - start, peak_gb(), gp.covariance_
    start = time.perf_counter()
    gp.predict(np.random.default_rng(0).random((100_000, 2)), return_std=True)
    predicting = time.perf_counter() - start
    mean, std = gp.predict(data.X_test, return_std=True, include_noise=True)
    scores = hmle.metrics.scores(data.y_test, mean, std)
    cost = {
        "set": name,
        "factorisations": f"{gp.n_evaluations_}{'' if gp.converged_ else ' (not converged)'}",
        "fit": f"{fitting:.0f} s = {fitting / unit:.1f} U",
        "peak GB": f"{peak:.1f}",
        "100,000 means and stds": f"{predicting:.1f} s = {predicting / unit:.1f} U",
    }
    quality = {
        "set": name,
        "variance": f"{cov.variance:.3f}",
        "ℓ": f"{cov.length_scale:.4f}",
        "ν (truth)": f"{cov.nu:.3f} ({data.covariance.nu})",
        "nugget": f"{cov.nugget:.3g}",
        "log-likelihood over the truth's": f"{gp.log_likelihood_ - data.log_likelihood:+.2f}",
        "its error bound": f"{gp.log_likelihood_error_:.3f}",
        "RMSE over the reference": f"{scores['rmse'] / data.rmse - 1:+.3%}",
        "coverage": f"{scores['coverage']:.1%}",
    }
    if efficiency:
        del gp
        mloe, mmom = hmle.metrics.mloe_mmom(data.X, data.X_test[:100], data.covariance, cov)
        quality |= {"MLOE": f"{mloe:.1e}", "MMOM": f"{mmom:.1e}"}
    return cost, quality


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=KAUST_SETS)
    parser.add_argument("--no-mloe", action="store_true", help="skip MLOE and MMOM")
    args, unit = parser.parse_args(), unit_time()
    print(f"U = {unit:.2f} s", flush=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        results = [pool.submit(measure, name, unit, not args.no_mloe).result() for name in args.sets]
    for rows in zip(*results, strict=True):
        print("\n" + markdown_table(list(rows[0]), [list(row.values()) for row in rows]))


if __name__ == "__main__":
    main()
