"""Reading a large CSV file beside pandas, and how soon a job past its memory limit is refused.

python -m benchmarks.reading
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import markdown_table

_READERS = {
    "`pandas.read_csv`": ("import pandas", "pandas.read_csv(path)"),
    "`read_table`": ("import hmle.io", "hmle.io.read_table(path)"),
    "`read_table` and `select_survey`": ("import hmle.io", "hmle.io.select_survey(hmle.io.read_table(path))"),
}
_SCRIPT = """
import sys, time
{}
path, start = sys.argv[1], time.perf_counter()
{}
seconds = time.perf_counter() - start
print(seconds, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e9)
"""


def write(path: Path, millions: int) -> None:
    """A million rows of three numbers with all their digits, so many times over."""
    rows = pd.DataFrame(np.random.default_rng(0).random((1_000_000, 3))).to_csv(index=False, header=False)
    with path.open("w") as file:
        file.writelines(["x,y,value\n", *[rows] * millions])


def measure(setup: str, statement: str, path: Path) -> tuple[float, float]:
    """The seconds of a statement, and the peak GB of its whole process."""
    printed = subprocess.check_output([sys.executable, "-c", _SCRIPT.format(setup, statement), path])
    seconds, peak = map(float, printed.split())
    return seconds, peak


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "points.csv"), 10)
        rows = [(name, *min(measure(*code, path) for _ in range(3))) for name, code in _READERS.items()]
        write(path, 1)
        start = time.perf_counter()
        refused = "assert main(['fit', path, '--memory-limit', '100MB', '-q']) == 2"
        peak = measure("from hmle.cli.main import main", refused, path)[1]
        rows.append(
            ("`hmle fit --memory-limit 100MB` refuses 1,000,000 rows", time.perf_counter() - start, peak)
        )
    cells = [(name, f"{seconds:.1f}", f"{peak:.2f}") for name, seconds, peak in rows]
    print(markdown_table(("10,000,000 rows of three numbers", "seconds", "peak GB"), cells))


if __name__ == "__main__":
    main()
