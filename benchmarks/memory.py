"""A whole job, fit and kriging: as usual, under a cap that the kernel enforces, and with a `memory_limit`.

python -m benchmarks.memory --n 1000000 --runs usual cap=8GB limit=5GB

The cap is `ulimit -v` (Linux), and hmle is not told of it. Unlike a control group, it leaves out the file
cache, so the capped run also has its spilled factors dropped from that cache every second.
"""

import argparse
import os
import resource
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

import hmle
from benchmarks.common import markdown_table
from benchmarks.measure import MODELS, field, isolated, timed
from hmle.runtime.memory import parse_size


def drop_cached_factors() -> None:
    while True:
        time.sleep(1)
        for link in Path("/proc/self/fd").iterdir():
            with suppress(OSError):
                if link.is_file() and link.stat().st_nlink == 0:
                    with link.open("rb") as file:
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def job(X: np.ndarray, y: np.ndarray, run: str, held: hmle.Matern | None, draws: int) -> list[str]:
    """Fit nine tenths of the points and krige the rest."""
    kind, _, size = run.partition("=")
    if kind == "cap":
        resource.setrlimit(resource.RLIMIT_AS, (int(parse_size(size)),) * 2)
        threading.Thread(target=drop_cached_factors, daemon=True).start()
    new = np.random.default_rng(0).permutation(len(y)) < len(y) // 10
    limit = size if kind == "limit" else None
    gp = hmle.GaussianProcess(held, fixed="all" if held else (), trend="zero", memory_limit=limit)
    fitting = timed(gp.fit, X[~new], y[~new])[1]
    (mean, std), kriging = timed(gp.predict, X[new], return_std=True)
    if draws:
        gp.sample_y(X[new], draws)
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return [
        *(f"{seconds:.0f}" for seconds in (fitting, kriging, usage.ru_utime + usage.ru_stime)),
        *(f"{512 * blocks / 1e9:.1f}" for blocks in (usage.ru_oublock, usage.ru_inblock)),
        f"{gp.log_likelihood_:.6f}, {mean.sum():.9f}, {std.sum():.9f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=1_000_000)
    parser.add_argument("--model", default="G5", choices=MODELS)
    parser.add_argument("--runs", nargs="+", default=["usual", "cap=8GB"])
    parser.add_argument("--fixed", action="store_true", help="hold the true parameters instead of searching")
    parser.add_argument("--draws", type=int, default=0, help="also draw this many conditional fields")
    args = parser.parse_args()
    data, held = field(args.model, args.n), MODELS[args.model] if args.fixed else None
    header = ["run", "seconds", "peak GB", "fit", "kriging", "CPU seconds", "GB written", "GB read"]
    print(markdown_table([*header, "log-likelihood, sums of means and stds"], []))
    for run in args.runs:
        figures, seconds, peak = isolated(job, *data, run, held, args.draws)
        print(f"| {run} | {seconds:.0f} | {peak:.2f} | {' | '.join(figures)} |", flush=True)
