"""The experiment of Simons et al.: 500 fields of 64 × 64 cells, 10 apart, with σ² = 1, ν = 2.5 and ρ = 20.

Predictions are made at the true parameters: by the default method, and by the exact first-order formula.
"""

import argparse
import itertools

import numpy as np

from benchmarks.common import markdown_table
from hmle import Matern, whittle

SHAPE, SPACING, TRUTH = (64, 64), 10.0, Matern.from_rho(1.0, 20.0, 2.5)
NAMES = ["variance", "nu", "rho"]
PAIRS = list(itertools.combinations(range(3), 2))
PUBLISHED = [
    ["published, observed", "0.984 ± 0.274", "2.56 ± 0.20", "19.64 ± 1.99", "−0.20", "0.83", "−0.57"],
    ["published, predicted", "", "", "", "−0.28", "0.82", "−0.68"],
]


def row(label: str, means: np.ndarray | None, covariance: np.ndarray) -> list[str]:
    spread = np.sqrt(np.diag(covariance))
    centres = [""] * 3 if means is None else [f"{mean:.3f} " for mean in means]
    cells = [f"{centre}± {value:.3f}" for centre, value in zip(centres, spread, strict=True)]
    return [label, *cells, *(f"{covariance[i, j] / spread[i] / spread[j]:.2f}" for i, j in PAIRS)]


def predicted(**options: object) -> np.ndarray:
    """In (σ², ν, ρ), from (σ², ℓ, ν)."""
    matrix = whittle.predicted_covariance(SHAPE, TRUTH, SPACING, **options)
    rho = [0, TRUTH.rho / TRUTH.length_scale, TRUTH.rho / (2 * TRUTH.nu)]
    jacobian = np.array([[1, 0, 0], [0, 0, 1], rho])
    return jacobian @ matrix @ jacobian.T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=500)
    fields = parser.parse_args().fields
    rows = list(PUBLISHED)
    for label, options in {
        "no taper": {},
        "Tukey taper": {"taper": "tukey"},
        "Hann taper": {"taper": "hann"},
        "no taper, plain Whittle": {"method": "plain"},
    }.items():
        table = whittle.simulation_study(
            SHAPE, TRUTH, SPACING, n_fields=fields, standard_errors=False, test=False, **options
        )
        estimates = table[NAMES].to_numpy()
        rows.append(row(f"{label}, observed", estimates.mean(axis=0), np.cov(estimates.T)))
        if "method" not in options:
            rows.append(row(f"{label}, predicted", None, predicted(**options)))
            rows.append(row(f"{label}, first order", None, predicted(errors="exact", **options)))
    print(markdown_table(["", "σ²", "ν", "ρ", "σ²–ν", "σ²–ρ", "ν–ρ"], rows))


if __name__ == "__main__":
    main()
