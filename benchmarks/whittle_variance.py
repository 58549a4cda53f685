"""The sample variance against the likelihood's estimate as the grid grows; σ² = 1, ν = 1, ρ = 4 cells."""

import argparse
import warnings

import numpy as np

from benchmarks.common import markdown_table
from hmle import HmleWarning, Matern, whittle

TRUTH = Matern.from_rho(1.0, 4.0, 1.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=200)
    options = {"n_fields": parser.parse_args().fields, "standard_errors": False, "test": False}
    warnings.simplefilter("ignore", HmleWarning)  # the small grids are meant to be too short
    rows = []
    for side in (16, 24, 32, 64, 128):
        table = whittle.simulation_study((side, side), TRUTH, **options)
        expected = [f"{1 + bias:.3f}" for bias in whittle.sample_variance_bias((side, side), TRUTH)]
        means = [
            f"{table[name].mean():.3f} ± {table[name].sem():.3f}" for name in ("sample_variance", "variance")
        ]
        medians = [f"{table[name].median():.3f}" for name in ("sample_variance", "variance")]
        rows.append([side, f"{side / (2 * np.pi * TRUTH.rho):.1f}", *expected, *means, *medians])
    header = ["side", "side/2πρ", "E s², covariance", "E s², blurred", "E s², approximate"]
    print(markdown_table([*header, "mean s²", "mean σ²", "median s²", "median σ²"], rows))


if __name__ == "__main__":
    main()
