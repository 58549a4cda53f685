"""Whether anisotropic and nested fits to small real surveys end on the highest peak.

Each is set against climbs of the exact likelihood from many random starts.

python -m benchmarks.peaks [STARTS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import hmle
from benchmarks.common import data_dir, markdown_table
from benchmarks.measure import timed
from hmle.inference.chart import Chart
from hmle.inference.criterion import Criterion
from hmle.inference.guide import Ascent
from hmle.inference.vecchia import Vecchia, one_block
from hmle.process import posterior_of

_SURVEYS = {
    "meuse": (["x", "y"], ["zinc", "cadmium", "copper", "lead", "elev"]),
    "jura": (["Xloc", "Yloc"], ["Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn"]),
    "parana": (["x", "y"], ["rain"]),
    "sic2004": (["x", "y"], ["dayx", "joker"]),
    "rongelap": (["x", "y"], ["count"]),
}
_MODELS = {"anisotropic": {"anisotropic": True}, "two structures": {"n_structures": 2}}


def many_starts(gp: hmle.GaussianProcess, count: int) -> float:
    """The highest peak that is not on the bound of `ratio`."""
    chart = Chart(posterior_of(gp).model)
    data, random, heights = chart.model.data, np.random.default_rng(0), [-np.inf]
    exact = Vecchia(data, Criterion(data, "ml"), one_block(data.n))
    ranges = {
        "variance": (0.05, 20),
        "nu": (0.3, 20),
        "nugget": (0.01, 2),
        "angle": (1, 180),
        "ratio": (0.1, 1),
    }
    ranges["length_scale"] = np.median(data.gaps) / 10, data.extent / 5
    for _ in range(count):
        keys = {name: chart.parameters.slots[name].key for name in chart.names}
        start = {name: np.exp(random.uniform(*np.log(ranges[key]))) for name, key in keys.items()}
        summit = Ascent(exact, chart).run(start | {"angle": random.uniform(0, 180)}, 1e-3)
        if summit.chart.values(summit.point).get("ratio", 1) > 0.0011:
            heights.append(-summit.cost)
    return max(heights)


def main() -> None:
    warnings.simplefilter("ignore", hmle.HmleWarning)
    count, rows = int(sys.argv[1]) if sys.argv[1:] else 16, []
    for survey, (coords, values) in _SURVEYS.items():
        table = pd.read_csv(data_dir() / "real" / f"{survey}.csv")
        table = table[table.test == 0] if "test" in table else table
        for value in values:
            y = np.log(table[value]) if survey in ("meuse", "jura", "rongelap") else table[value]
            for name, options in _MODELS.items():
                gp, seconds = timed(hmle.GaussianProcess(**options).fit, table[coords], y)
                short = many_starts(gp, count) - gp.log_likelihood_
                rows.append(
                    (survey, value, name, f"{gp.log_likelihood_:.2f}", f"{short:.2f}", f"{seconds:.1f}")
                )
                print(*rows[-1], flush=True)
    print(markdown_table(("survey", "value", "model", "log-likelihood", "below the best", "seconds"), rows))


if __name__ == "__main__":
    main()
