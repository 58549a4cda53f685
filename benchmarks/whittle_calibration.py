"""Coverage of the 95% intervals and size of the 5% test, on square, circular and thinned grids with ν = 1."""

import argparse

import numpy as np

from benchmarks.common import markdown_table
from hmle import Matern, whittle

SHAPE = (64, 64)
NAMES = ("variance", "length_scale", "nu", "rho")


def masks() -> dict[str, np.ndarray]:
    y, x = np.indices(SHAPE) - 31.5
    return {
        "square": np.ones(SHAPE, bool),
        "circle": np.hypot(x, y) < 32,
        "thinned to 67%": np.random.default_rng(0).random(SHAPE) < 2 / 3,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=500)
    parser.add_argument("--length", type=float, default=2.0, help="ℓ, in cells")
    args, rows = parser.parse_args(), []
    fields, truth = args.fields, Matern(1.0, args.length, 1.0)
    for seed, (label, mask) in enumerate(masks().items()):
        options = {"mask": mask, "n_simulations": 99, "random_state": seed}
        table = whittle.simulation_study(SHAPE, truth, n_fields=fields, **options)
        stretched = truth.replace(length_scale=1.5 * args.length, angle=30, ratio=0.33)
        wrong = whittle.simulation_study(
            SHAPE, stretched, n_fields=max(fields // 10, 1), standard_errors=False, **options
        )
        # The intervals are normal on a log scale.
        shares = [
            np.abs(np.log(table[name] / getattr(truth, name))) < 1.96 * table[f"{name}_se"] / table[name]
            for name in NAMES
        ]
        shares += [table.p_value <= 0.05, table.published_p_value <= 0.05, wrong.p_value <= 0.05]
        rows.append([label, *(f"{share.mean():.1%}" for share in shares)])
    header = [
        "grid",
        "σ²",
        "ℓ",
        "ν",
        "ρ",
        "true model rejected",
        "by the published law",
        "anisotropic rejected",
    ]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
