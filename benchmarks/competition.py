"""Rebuild the tables of Litvinenko, Kriemann and Berikov (2021) for the KAUST competition.

Each result is saved when it is ready, so the same command resumes. Real files under HMLE_DATA are used
where they exist, and the other sets are simulated.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hmle
from benchmarks.common import load_kaust, markdown_table, peak_gb, unit_time
from benchmarks.measure import RESULTS, isolated, timed
from hmle.baselines import BASELINES, compare
from hmle.cli.options import count, names
from hmle.datasets import DESIGNS, make_design
from hmle.runtime.files import atomic_path
from hmle.runtime.threads import parallel_map

GAUSSIAN = [f"G{number}" for number in range(1, 17)]
SETS = {name: (name, 1) for name in GAUSSIAN}  # the design, and the size in units of --n
SETS |= {"2a-1": ("tukey1", 1), "2a-2": ("tukey2", 1), "2b-1": ("G5", 10), "2b-2": ("tukey1", 10)}
STEPS = ["gp", "mloe", *BASELINES]
PUBLISHED_PROCEDURE = {"solver": "hmatrix", "optimizer": "brent"}
FULL_SIZE, MLOE_SITES = 100_000, 1000

# MLOE, MMOM and RMSE of H-MLE, from Table 1.
PUBLISHED_FITS = {
    "G1": (2.2e-2, 0.48, 4e-3),
    "G2": (1.8e-4, 8.8e-2, 2.4e-2),
    "G3": (2.0e-6, 8.0e-3, 0.23),
    "G4": (1.8, 3566, 5.6e-4),
    "G5": (0.22, 100, 5.4e-3),
    "G6": (5.4e-4, 5.3e-2, 0.12),
    "G7": (0.25, 164, 2e-3),
    "G8": (2.8e-3, 6.4e-2, 6.6e-2),
}
# RMSE, from Table 5.
PUBLISHED_METHODS = {
    "2a-1": {"gp": 0.057, "knn": 0.129, "forest": 0.226, "network": 0.243},
    "2a-2": {"gp": 0.14, "knn": 0.357, "forest": 0.607, "network": 0.74},
    "2b-1": {"gp": 0.25, "knn": 0.007},
    "2b-2": {"gp": 0.021, "knn": 0.04},
}


def load_set(name, n, folder):
    """Training and test tables of x, y and value, and their source."""
    design, scale = SETS[name]
    files = [
        Path(os.environ.get("HMLE_DATA", "")) / "kaust" / f"{design}_{part}.csv" for part in ("train", "test")
    ]
    if n == FULL_SIZE and scale == 1 and files[0].exists():
        train, *test = (np.loadtxt(path, delimiter=",", skiprows=1) for path in files if path.exists())
        if test:
            return train, test[0], "public"
        held = hmle.baselines.holdout(train[:, :2])
        return train[~held], train[held], "public, split 9:1"
    path = folder / f"{name}.npz"
    if not path.exists():
        data = make_design(design, n * scale, random_state=list(SETS).index(name))
        with atomic_path(path) as temporary:
            np.savez(temporary, np.column_stack(data[:2]), np.column_stack(data[2:4]))
    with np.load(path) as saved:
        return *saved.values(), "redrawn"


def measure(name, step, args, folder):
    train, test, source = load_set(name, args.n, folder)
    design = DESIGNS[SETS[name][0]]
    if step == "mloe":
        fitted, start = hmle.Matern(**result(name, "gp", args, folder)["setting"]), time.perf_counter()
        scores = hmle.metrics.mloe_mmom(train[:, :2], test[:MLOE_SITES, :2], design.covariance, fitted)
        return {**scores._asdict(), "seconds": time.perf_counter() - start}
    if step == "gp":
        model = {"transform": "tukey"} if design.tukey else {"trend": "zero"}
        row = krige(train, test, model | procedure(args))
    else:
        epochs = max(1, args.epochs // SETS[name][1])  # as many gradient steps on the larger sets
        model = BASELINES[step](tune=True, **({"epochs": epochs} if step == "network" else {}))
        (row,) = compare({step: model}, train[:, :2], train[:, 2], test[:, :2], test[:, 2])
    return {**row, "source": source, "n": len(train)}


def procedure(args):
    """The options of the Gaussian process that are not the defaults."""
    return (PUBLISHED_PROCEDURE if args.published else {}) | ({"rank": args.rank} if args.rank else {})


def krige(train, test, options):
    gp, seconds = timed(hmle.GaussianProcess(**options).fit, train[:, :2], train[:, 2])
    prediction, predict_seconds = timed(gp.predict, test[:, :2], return_std=True, include_noise=True)
    setting = {name: getattr(gp.covariance_, name) for name in ("variance", "length_scale", "nu", "nugget")}
    cost = {"fit_seconds": seconds, "predict_seconds": predict_seconds, "peak_gb": peak_gb()}
    return gp.to_dict() | hmle.metrics.scores(test[:, 2], *prediction) | cost | {"setting": setting}


def result_path(name, step, args, folder):
    settings = [args.epochs] if step == "network" else [] if step in BASELINES else procedure(args).values()
    return folder / ("-".join(map(str, [name, step, *settings])) + ".json")


def result(name, step, args, folder):
    """A saved result, measured first if it is not there."""
    path = result_path(name, step, args, folder)
    if not path.exists():
        print(f"{name}: {step}", file=sys.stderr, flush=True)
        if args.quick:
            row = measure(name, step, args, folder)
        else:
            row = isolated(measure, name, step, args, folder)[0]
            row |= {"unit": unit_time()} if step == "gp" else {}
        with atomic_path(path) as temporary:
            Path(temporary).write_text(json.dumps(row))
    return json.loads(path.read_text())


def cell(value, published=None, digits=3):
    text = "–" if value is None else f"{value:.{digits}g}"
    return text if published is None else f"{text} ({published:g})"


def fit_table(results):
    rows = []
    for name, steps in results.items():
        if name in GAUSSIAN and "gp" in steps:
            fit, truth = steps["gp"], DESIGNS[name].covariance
            estimates = [cell(value, getattr(truth, key), 4) for key, value in fit["setting"].items()]
            ours = [*map(steps.get("mloe", {}).get, ("mloe", "mmom")), fit["rmse"]]
            scores = map(cell, ours, PUBLISHED_FITS.get(name, [None] * 3))
            rows.append([name, fit["source"], *estimates, *scores, cell(fit["fit_seconds"])])
    header = ["set", "data", "variance (true)", "ℓ (true)", "ν (true)", "nugget (true)"]
    return markdown_table(
        [*header, "MLOE (published)", "MMOM (published)", "RMSE (published)", "fit s"], rows
    )


def search_table(results):
    """What each fit of a public set cost, and how it compares with kriging at the true parameters."""
    rows = []
    for name in GAUSSIAN:
        if (fit := results.get(name, {}).get("gp")) and fit["source"] == "public":
            truth, seconds = load_kaust(name), fit["fit_seconds"]
            cost = [
                fit["n_evaluations"],
                f"{seconds:.0f}",
                f"{seconds / fit['unit']:.1f}",
                f"{fit['peak_gb']:.1f}",
            ]
            gain = f"{fit['log_likelihood'] - truth.log_likelihood:+.2f} ± {fit['log_likelihood_error']:.3f}"
            rows.append([name, *cost, gain, f"{fit['rmse'] / truth.rmse - 1:+.3%}", f"{fit['coverage']:.1%}"])
    header = ["set", "factorisations", "fit s", "U", "peak GB", "log-likelihood over the truth's"]
    return markdown_table([*header, "RMSE over the truth's", "95% intervals cover"], rows)


def method_table(results):
    methods, rows = ["gp", *BASELINES], []
    for name, steps in results.items():
        if done := [steps[method] for method in methods if method in steps]:
            published = PUBLISHED_METHODS.get(name, {})
            errors = [cell(steps.get(method, {}).get("rmse"), published.get(method)) for method in methods]
            seconds = [cell(steps.get(method, {}).get("fit_seconds")) for method in methods]
            rows.append([name, done[0]["source"], f"{done[0]['n']:,}", *errors, " / ".join(seconds)])
    return markdown_table(["set", "data", "n", *(f"{m} RMSE (published)" for m in methods), "fit s"], rows)


def shortfalls(results):
    """Where the Gaussian process loses to a baseline, or a fit to a public field is inefficient."""
    for name, steps in results.items():
        for method in BASELINES:
            if "gp" in steps and method in steps and steps[method]["rmse"] <= steps["gp"]["rmse"]:
                yield f"{name}: {method} has a lower RMSE than the Gaussian process"
        is_public = "mloe" in steps and steps["gp"]["source"] == "public"
        if is_public and (steps["mloe"]["mloe"] > 2e-4 or abs(steps["mloe"]["mmom"]) > 0.02):
            yield f"{name}: MLOE is above 2e-4 or |MMOM| above 0.02"


def measure_missing(args, folder):
    for name in args.only:
        for step in args.steps:
            if step != "network" and (step != "mloe" or name in GAUSSIAN):
                result(name, step, args, folder)
    if "network" in args.steps:  # a network trains on one core, so each core takes a set
        parallel_map(lambda name: result(name, "network", args, folder), args.only)


def run(args):
    folder, results = args.results / str(args.n), {}
    folder.mkdir(parents=True, exist_ok=True)
    if not args.markdown:
        measure_missing(args, folder)
    for name in args.only:
        saved = [step for step in STEPS if result_path(name, step, args, folder).exists()]
        results[name] = {step: result(name, step, args, folder) for step in saved}
    print(fit_table(results), search_table(results), method_table(results), sep="\n\n")
    sys.exit("\n".join(shortfalls(results)) or 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", type=names, default=list(SETS), help="sets, from G1 to G16, 2a-1, 2a-2, 2b-1 and 2b-2")
    add("--steps", type=names, default=STEPS, help=f"default: {','.join(STEPS)}")
    add("--n", type=count, default=FULL_SIZE, help="training and test sites; 2b has ten times as many")
    add("--epochs", type=count, default=500, help="of the network; 2b has a tenth as many")
    add(
        "--published",
        action="store_true",
        help="fit by the paper's procedure: an H-matrix and Brent's method",
    )
    add("--rank", type=count, help="with --published, the largest rank of a block")
    add("--results", type=Path, default=RESULTS / "competition", help="a folder")
    add("--markdown", action="store_true", help="only print the tables of the saved results")
    add("--quick", action="store_true", help="three small sets, with nothing saved")
    args = parser.parse_args()
    if unknown := (set(args.only) - set(SETS)) | (set(args.steps) - set(STEPS)):
        parser.error(f"no such set or step: {', '.join(sorted(unknown))}")
    if args.rank and not args.published:
        parser.error("--rank needs --published")
    with tempfile.TemporaryDirectory() as scratch:
        if args.quick:
            args.only, args.n, args.epochs, args.results = ["G5", "G13", "2a-1"], 800, 10, Path(scratch)
        run(args)


if __name__ == "__main__":
    main()
