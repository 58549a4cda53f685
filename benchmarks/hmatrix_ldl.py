"""The H-matrix solver beside the default one: on the KAUST sets, and against rank, tolerance and n."""

import argparse
import warnings

import numpy as np

import hmle
from benchmarks.common import load_kaust, markdown_table, unit_time
from benchmarks.measure import MODELS, isolated, timed
from hmle.datasets import competition_sites
from hmle.plot.figures import new_figure

SOLVERS = ("hmatrix", "hierarchical")
RANKS = (4, 8, 12, 16, 20, 28)
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
SIZES = (10_000, 20_000, 45_000, 90_000)
REFERENCE_TOL, FIELDS = 1e-8, 8
MEASURES = ("error of the log-likelihood", "seconds", "factors, GB")


def load_code():
    for solver in SOLVERS:
        hmle.factorize(competition_sites(2500), MODELS["G5"], solver).whiten(np.zeros((2500, 2)))


def likelihood(name):
    load_code()
    data = load_kaust(name)
    value, seconds = timed(hmle.log_likelihood, data.X, data.y, data.covariance, "hmatrix")
    return value - data.log_likelihood, seconds


def kaust(names):
    unit = unit_time()
    print(markdown_table(["set", "seconds", "U", "peak GB", "difference from the reference"], []))
    for name in names:
        (difference, seconds), _, peak = isolated(likelihood, name)
        print(
            f"| {name} | {seconds:.1f} | {seconds / unit:.1f} | {peak:.1f} | {difference:+.4f} |", flush=True
        )
    print(f"\nU is {unit:.1f} s.")


def trial(n, cov):
    """A function from a solver's options to MEASURES. The error is the root mean square over some fields."""
    X, white = competition_sites(n), np.random.default_rng(0).standard_normal((n, FIELDS))
    reference = hmle.factorize(X, cov, "hierarchical", tol=REFERENCE_TOL)
    fields, costs = reference.colour(white), reference.logdet + np.square(white).sum(axis=0)

    def measure(solver, **options):
        try:
            with warnings.catch_warnings(action="ignore", category=hmle.HmleWarning):
                F, seconds = timed(hmle.factorize, X, cov, solver, **options)
        except hmle.NumericalError:
            return [np.nan] * 3
        errors = (F.logdet + np.square(F.whiten(fields)).sum(axis=0) - costs) / 2
        return [np.sqrt(np.square(errors).mean()), seconds, F.nbytes / 1e9]

    return measure


def sweeps(n, sizes, cov):
    """For each setting that varies: its values, and each solver's MEASURES at them."""
    load_code()
    measure = trial(n, cov)
    by_tol = {solver: [measure(solver, tol=tol) for tol in TOLERANCES] for solver in SOLVERS}
    by_rank = {
        "hmatrix": [measure("hmatrix", rank=rank, tol=TOLERANCES[-1]) for rank in RANKS],
        "hierarchical": [measure("hierarchical")] * len(RANKS),
    }
    rows = [list(map(trial(size, cov), SOLVERS)) for size in sizes]
    by_size = dict(zip(SOLVERS, zip(*rows, strict=True), strict=True))
    return {"rank": (RANKS, by_rank), "tol": (TOLERANCES, by_tol), "n": (sizes, by_size)}


def table(results):
    def cell(error, seconds, size):
        return "refused" if np.isnan(error) else f"{error:.1g} / {seconds:.1f} / {size:.2f}"

    rows = [
        [f"{name} = {value:g}", *(cell(*found[solver][k]) for solver in SOLVERS)]
        for name, (values, found) in results.items()
        for k, value in enumerate(values)
    ]
    return markdown_table(["error / seconds / GB", *SOLVERS], rows)


def draw(results, n):
    figure = new_figure(9, 7)
    grid = figure.subplots(3, 3, sharex="col")
    for axes, (name, (values, found)) in zip(grid.T, results.items(), strict=True):
        for k, ax in enumerate(axes):
            for solver in SOLVERS:
                style = "--" if (name, solver) == ("rank", "hierarchical") else "o-"
                ax.plot(values, np.array(found[solver])[:, k], style, label=solver, markersize=4)
            ax.set(xscale="linear" if name == "rank" else "log")
            ax.set_yscale("log") if k == 0 or name == "n" else ax.set_ylim(bottom=0)
            ax.grid(alpha=0.3)
        axes[0].set_title("default accuracy" if name == "n" else f"n = {n:,}", fontsize=10)
        axes[-1].set_xlabel(name)
    grid[-1, 0].set_xticks(RANKS)
    grid[-1, 1].invert_xaxis()
    grid[-1, 2].set_xticks(results["n"][0], [f"{size:,}" for size in results["n"][0]])
    grid[-1, 2].set_xticks([], minor=True)
    for ax, label in zip(grid[:, 0], MEASURES, strict=True):
        ax.set_ylabel(label)
    grid[0, 1].legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("table", choices=("kaust", "sweeps"))
    add("--only", nargs="+", default=["G8", "G11", "G13", "G5", "G4"], help="KAUST sets")
    add("--model", choices=MODELS, default="G5", help="of the sweeps")
    add("--n", type=int, default=20_000, help="of the sweeps over the rank and the tolerance")
    add("--sizes", type=int, nargs="+", default=SIZES)
    add("--plot", help="a file for the figure of the sweeps")
    args = parser.parse_args()
    if args.table == "kaust":
        return kaust(args.only)
    results = sweeps(args.n, args.sizes, MODELS[args.model])
    print(table(results))
    if args.plot:
        hmle.plot.save(draw(results, args.n), args.plot, dpi=100)


if __name__ == "__main__":
    main()
