"""Whole processes of the command line: a small fit with a cold and a warm cache, and a large grid.

python -m benchmarks.startup
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.common import markdown_table
from benchmarks.measure import in_fresh_process


def run(command: str, folder: str) -> tuple[float, float]:
    """The seconds and peak GB of one hmle command, with its compiled code cached in the folder."""
    # A command inherits the peak of the process that starts it, so a fresh one does.
    return in_fresh_process(_run, command, folder)


def _run(command: str, folder: str) -> tuple[float, float]:
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "hmle", *command.split()],
        cwd=folder,
        env=os.environ | {"NUMBA_CACHE_DIR": folder},
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"hmle {command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def main() -> None:
    from hmle.cli.main import main as hmle

    fit = "fit 500.csv -q -o 500.hmle"
    with tempfile.TemporaryDirectory() as folder:
        for n in ("100", "500"):
            hmle(["simulate", "-n", n, "--nugget", "0.1", "-o", os.path.join(folder, f"{n}.csv")])
        cold = run(fit, folder)
        times, peaks = zip(*(run(fit, folder) for _ in range(3)), strict=True)
        run("fit 100.csv -q -o 100.hmle", folder)
        jobs = [
            ("`hmle fit`, 500 points, very first run", cold),
            ("`hmle fit`, 500 points, median of 3 later runs", (statistics.median(times), max(peaks))),
            (
                "`hmle predict`, 100 points onto 2000×2000",
                run("predict 100.hmle -q --grid 2000x2000 -o map.nc", folder),
            ),
        ]
    rows = [(job, f"{seconds:.1f}", f"{peak:.2f}") for job, (seconds, peak) in jobs]
    print(markdown_table(("whole process", "seconds", "peak GB"), rows))


if __name__ == "__main__":
    main()
