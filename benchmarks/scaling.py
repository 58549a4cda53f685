"""One likelihood at 90,000 and 900,000 points, against a tenfold tighter tolerance."""

import argparse

import hmle
from benchmarks.common import markdown_table, unit_time
from benchmarks.measure import MODELS, field, isolated
from hmle.solvers import DEFAULT_TOL

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, nargs="+", default=[90_000, 900_000])
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=MODELS)
    args = parser.parse_args()
    print(f"U = {unit_time():.2f} s")
    print(markdown_table(["model", "n", "seconds", "U", "peak GB", "difference at tol/10"], []))
    for model in args.models:
        for n in args.n:
            X, y = field(model, n)
            value, seconds, peak = isolated(hmle.log_likelihood, X, y, MODELS[model])
            tight = isolated(hmle.log_likelihood, X, y, MODELS[model], tol=DEFAULT_TOL / 10)[0]
            figures = f"{seconds:.1f} | {seconds / unit_time():.2f} | {peak:.2f} | {value - tight:+.4f}"
            print(f"| {model} | {n:,} | {figures} |", flush=True)
