"""How far default fits end below the maximum, on simulated fields of many sizes, ranges and amounts of noise.

python -m benchmarks.shortfalls [COUNT]
"""

import sys

import numpy as np

import hmle
from benchmarks.common import markdown_table
from benchmarks.fits import Job, shortfall
from benchmarks.measure import timed, warm_up

_SIZES = 25_000, 40_000, 60_000, 90_000  # past 20,000 points, a search takes its last step on trust


def _row(seed: int) -> list:
    rng = np.random.default_rng(seed)
    length, nugget = np.exp(rng.uniform(np.log([0.02, 0.03]), np.log([0.2, 1.0])))
    cov = hmle.Matern(1.0, length, rng.uniform(0.7, 2.3), nugget)
    X = rng.random((rng.choice(_SIZES), 2))
    job = Job(X, hmle.simulate(X, cov, rng), {"trend": "zero"}, "hierarchical")
    gp, seconds = timed(hmle.GaussianProcess(**job.options).fit, job.X, job.y)
    facts = gp.to_dict()
    setting = (f"{value:.3g}" for value in (cov.nu, length, nugget, seconds, facts["gain_left"]))
    return [len(X), facts["solver"], *setting, round(shortfall(gp, job), 4)]


def main() -> None:
    warm_up()
    rows = [_row(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 60)]
    header = "points", "solver", "nu", "length", "nugget", "seconds", "gain left", "as judged"
    print(markdown_table(header, rows))
    judged = [row[-1] for row in rows]
    print(f"\nAs judged: median {np.median(judged):.4f}, worst {max(judged):.4f}")


if __name__ == "__main__":
    main()
