"""Write sample.csv and sample_test.csv beside this script."""

from pathlib import Path

import numpy as np

import hmle

X = hmle.datasets.competition_sites(2500, random_state=0).round(6)
cov = hmle.Matern(variance=1.5, length_scale=0.06, nu=1.5, nugget=0.01)
table = np.column_stack([X, hmle.simulate(X, cov, random_state=1)])
for name, rows in (("sample.csv", table[:2000]), ("sample_test.csv", table[2000:])):
    np.savetxt(
        Path(__file__).with_name(name), rows, fmt="%.6f", delimiter=",", header="x,y,value", comments=""
    )
