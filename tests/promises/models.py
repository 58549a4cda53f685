"""The model files to keep for each release, and what is asked of them."""

import contextlib
import io

import numpy as np
import pandas as pd
from scipy import stats

import hmle
from hmle.cli.main import main

# The options of each model. `columns` are those of X; `covariates` and `noise` name columns too.
# `y` and `keywords` make those arguments of the fit from the table.
MODELS = {
    "plain": {},
    "named-columns": {"columns": ["east", "depth", "north"], "covariate_columns": ["depth"], "named": True},
    "covariates": {"covariates": ["depth"], "trend": "linear", "method": "reml"},
    "noise": {"noise": "error", "fixed": {"nu": 1.5}, "bounds": {"length_scale": (0.5, 30)}},
    "log": {"transform": "log", "trend": "quadratic"},
    "tukey": {"transform": "tukey", "fixed": {"nu": 1.0}},
    "sphere": {"metric": "sphere", "radius": 3390.0, "anisotropic": True},
    "anisotropic": {"anisotropic": True, "solver": "hierarchical"},
    "axes": {
        "columns": ["east", "north", "depth"],
        "covariance": hmle.Matern(1, (3, 4, 5)),
        "fixed": ("nu",),
    },
    "nested": {"n_structures": 2, "fixed": {"nu": 1.5}},
    "spherical": {"covariance": "spherical", "optimizer": "brent"},
    "line": {"columns": ["east"], "trend": "zero"},
    "hmatrix": {"solver": "hmatrix", "rank": 30},
    "several": {"y": lambda table: table[["zinc", "depth"]].assign(zinc=table.zinc.where(table.east < 15))},
    "time": {"columns": ["east", "north", "depth"], "time_column": 2, "covariance": "gneiting"},
    "varying": {"varying": ("variance", "nugget")},
    "poisson": {
        "likelihood": "poisson",
        "y": lambda table: (9 * table.zinc).round(),
        "keywords": lambda table: {"exposure": 1 + table.error},
    },
    "student_t": {"likelihood": "student_t"},
    "censored": {"transform": "log", "keywords": lambda table: {"censored": -1 * (table.east < 4)}},
    "combined": {
        "likelihood": ["student_t", "poisson"],
        "transform": "log",
        "method": "reml",
        "varying": "variance",
        "fixed": {"nu": 1.5},
        "y": lambda table: table[["zinc"]].assign(found=(3 * table.zinc).round().where(table.east < 15)),
        "keywords": lambda table: {"censored": pd.DataFrame({"zinc": -1 * (table.east < 4), "found": 0})},
    },
    "formula": {
        "columns": ["east", "north", "depth", "error"],
        "covariate_columns": ["depth", "error"],
        "named": True,
        "formula": "s(depth) + scale(error) + field(error)",
        "fixed": {"nu": 1.5},
    },
    "rotated": {"columns": ["east", "north", "depth"], "anisotropic": "rotated", "fixed": {"nu": 0.5}},
    "bayes": {
        "method": "bayes",
        "fixed": {"nu": 1, "nugget": 0.1},
        "priors": {"variance": stats.gamma(2)},
        "subsample": 30,
    },
}
COMMAND = ["--coords", "east,north", "--value", "zinc", "--covariates", "depth", "--noise", "error"]


def survey(n):
    """A small table with a positive value."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        random.random((n, 4)) * [20, 20, 3, 0.02], columns=["east", "north", "depth", "error"]
    )
    table[1::2] = table[:-1:2].to_numpy() + table[1::2].to_numpy() / 40  # close pairs determine ν
    field = hmle.simulate(table[["east", "north"]], hmle.Matern(0.3, 6, 0.7, 0.005), 3)
    return table.assign(zinc=np.exp(field + 0.2 * table.depth)).round(5)


def arguments(table, inputs):
    """X, and the keyword for the covariates."""
    X = table[inputs["columns"]]
    covariates = table[inputs["covariates"]].to_numpy() if inputs["covariates"] else None
    return X if inputs["named"] else X.to_numpy(), {"covariates": covariates}


def answers(path, sites, inputs):
    """What the model in a file says of itself, and at the sites in a table."""
    gp = hmle.load(path)
    found = {"log_likelihood": gp.log_likelihood_, "coef": gp.coef_, "leave_one_out": gp.leave_one_out()}
    found["variance and nugget"] = np.append(gp.covariance_.variance, gp.covariance_.nugget)
    found |= {f"standard error of {name}": error for name, error in gp.standard_errors_.items()}
    if hasattr(gp.transform_, "xi"):
        found["tukey"] = [getattr(gp.transform_, name) for name in ("xi", "omega", "g", "h")]
    if inputs is None:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            assert main(["predict", str(path), str(sites), "--quantiles", "0.1", "-q"]) == 0
        found |= dict(pd.read_csv(io.StringIO(output.getvalue())).items())
    else:
        X, more = arguments(pd.read_csv(sites), inputs)
        found["mean and std"] = gp.predict(X, return_std=True, **more)
        found["with noise"] = gp.predict(X, return_std=True, include_noise=True, **more)
        found["quantiles"] = gp.predict_quantiles(X, [0.1, 0.5], **more)
    return {name: np.asarray(value).tolist() for name, value in found.items()}
