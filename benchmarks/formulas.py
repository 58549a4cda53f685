"""Smooths, groups and varying coefficients. `peer` needs the `peers` extra.

python -m benchmarks.formulas [oracle] [peer] [surveys] [stations] [coverage] [speed]
"""

import numpy as np
import pandas as pd

import hmle
from benchmarks.common import data_dir, markdown_table, run_parts
from benchmarks.measure import field, on_two_cores, timed, warm_up
from hmle import GaussianProcess, Matern
from tests.formula_oracle import NUGGET, TERMS, Oracle, fit, held, survey


def oracle(n: int = 12_000) -> str:
    """The default solver against dense SciPy, at 200 new rows of which a fifth have new levels."""
    table, new, rows = survey(n, 0, vessels=40), survey(200, 1, vessels=50), []
    for terms in (*([term] for term in TERMS), list(TERMS)):
        gp = fit(table, " + ".join(["heat", *terms]), fixed=held(terms))
        mean, std = gp.predict(new[["x", "y"]], True, covariates=new)
        dense = Oracle(table, new, terms, held(terms))
        error = gp.log_likelihood_ - dense.solve(table.z.to_numpy(), NUGGET)[0]
        exact, joint = dense.predict()
        worst = np.abs([mean - exact, std - np.sqrt(joint.diagonal())] / std).max()
        rows.append((terms[0] if len(terms) == 1 else "all", f"{error:.1g}", f"{worst:.1g}"))
    return markdown_table(("terms", "log-likelihood's error", "worst prediction's, in std"), rows)


def peer(n: int = 800) -> str:
    """Both fit exponential covariances densely, by maximum likelihood."""
    import gpboost

    table, rows = survey(n, 0, vessels=30), []
    X, F = np.array(table[["x", "y"]], order="C"), np.column_stack([np.ones(n), table.heat])
    for term, theirs, names in (
        (
            "(1 | vessel)",
            {"group_data": table.vessel.to_numpy()},
            "nugget variance[vessel] variance length_scale",
        ),
        (
            "field(heat)",
            {"gp_rand_coef_data": F[:, 1:].copy()},
            "nugget variance_1 length_scale_1 variance_2 length_scale_2",
        ),
    ):
        gp = fit(table, f"heat + {term}", fixed={"nu": 0.5})
        model = gpboost.GPModel(gp_coords=X, cov_function="exponential", **theirs)
        model.fit(table.z.to_numpy(), X=F, params={"delta_rel_conv": 1e-14})
        ours = [*(gp.to_dict()[name] for name in names.split()), *gp.coef_]
        found = np.append(np.ravel(model.get_cov_pars()), np.ravel(model.get_coef()))
        gap = gp.log_likelihood_ + model.get_current_neg_log_likelihood()
        rows.append((term, f"{np.abs(ours / found - 1).max():.1g}", f"{gap:.1g}"))
    return markdown_table(("term", "largest relative difference", "log-likelihood, less GPBoost's"), rows)


def surveys() -> str:
    """Beside the figures of sdmTMB, on a mesh, and of GPBoost."""
    cod, moose = (pd.read_csv(data_dir() / "real" / f"{name}.csv") for name in ("pcod", "moose"))
    gp = GaussianProcess(formula="s(depth)", likelihood="tweedie", fixed={"nu": 1, "nugget": 0})
    found = gp.fit(cod[["X", "Y"]], cod.density, covariates=cod).likelihood_parameters_
    rows = [("cod, power", found["power"], 1.58), ("cod, dispersion", found["dispersion"], 12.69)]
    for likelihood, theirs in (("poisson", -456.676), ("negative_binomial", -454.684)):
        gp = fit(
            moose, "elev * strat", "count", likelihood=likelihood, approximation="laplace", fixed={"nu": 0.5}
        )
        rows.append((f"moose, {likelihood}, log-likelihood", gp.log_likelihood_, theirs))
    return markdown_table(
        ("", "hmle", "theirs"), ((name, f"{ours:.3f}", theirs) for name, ours, theirs in rows)
    )


def stations() -> str:
    """Daily PM10 with each station left out; and the first left out by a fit without it."""
    table, rows = pd.read_csv(data_dir() / "real" / "pm10.csv", parse_dates=["date"]), []
    out = (table.station == table.station[0]).to_numpy()

    def fitted(gp: GaussianProcess, own: pd.DataFrame) -> GaussianProcess:
        return gp.fit(own[["x", "y"]], own.pm10, time=own.date, covariates=own if gp.formula else None)

    for formula in (None, "(1 | station)", "altitude + (1 | station)", "s(altitude) + (1 | station)"):
        gp, seconds = timed(fitted, GaussianProcess(formula=formula), table)
        mean, std = gp.leave_one_out(groups=table.station)
        values = {name: gp.to_dict()[name] for name in gp.standard_errors_ if "range" not in name}
        rest = fitted(GaussianProcess(formula=formula, fixed=values), table[~out])
        own = table[out]
        again = rest.predict(own[["x", "y"]], time=own.date, covariates=own if formula else None)
        rmse, gap = np.sqrt(np.mean((mean - table.pm10) ** 2)), np.abs((again - mean[out]) / std[out]).max()
        rows.append((formula, f"{gp.bic_:.0f}", f"{rmse:.3f}", f"{gap:.1g}", f"{seconds:.0f}"))
        print(rows[-1], flush=True)
    return markdown_table(("formula", "BIC", "RMSE", "from the refit, in std", "seconds"), rows)


def _one_survey(seed: int, n: int = 200, new: int = 40) -> list[float]:
    random = np.random.default_rng(seed)
    X, (a, idle), depth = (
        random.random((n + new, 2)),
        random.normal(size=(2, n + new)),
        random.random(n + new),
    )
    vessel, smooth = np.append(random.integers(12, size=n), 12 + np.arange(new)), np.sin(6 * depth)
    z = hmle.simulate(X, Matern(0.5, 0.15, 0.5, 0.2), seed) + 0.5 * a + smooth
    z += random.normal(0, 0.7, 12 + new)[vessel]
    table = pd.DataFrame(
        {"x": X[:, 0], "y": X[:, 1], "a": a, "idle": idle, "depth": depth, "vessel": vessel, "z": z}
    )
    gp = fit(table[:n], "a + idle + s(depth) + (1 | vessel)", method="reml", fixed={"nu": 0.5})
    slope, sites = gp.coef_table_.loc["a"], table[["x", "y"]]
    mean, std = gp.predict_term("s(depth)", sites[:n], True, covariates=table[:n])
    low, high = gp.predict_quantiles(sites[n:], [0.025, 0.975], covariates=table[n:], include_noise=True).T
    return [
        slope.lower < 0.5 < slope.upper,
        np.mean(np.abs(mean - smooth[:n] + smooth[:n].mean()) < 1.96 * std),
        np.mean((low < z[n:]) & (z[n:] < high)),
        gp.coef_table_.p_value["idle"] < 0.05,
    ]


def coverage(count: int = 200) -> str:
    """Surveys of 200 sites by 12 vessels, fitted by REML."""
    shares = np.mean(on_two_cores(_one_survey, range(count)), axis=0)
    header = "a coefficient", "a smooth", "a value at a new level", "p < 0.05 without an effect"
    return markdown_table(header, [[f"{share:.1%}" for share in shares]])


def speed(n: int = 90_000) -> str:
    """Each beside the plain fit of the same sites, to values without the terms' effects."""
    warm_up()
    random, (X, z), rows = np.random.default_rng(0), field("G13", n), []
    a, b, vessel = random.random(n), random.random(n), random.integers(300, size=n)
    spread = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "a": a, "b": b, "g": vessel, "plain": z})
    spread["z"] = z + np.sin(6 * a) + b**2 + random.normal(0, 0.5, 300)[vessel]
    station = np.arange(n) % 5000
    placed = spread.loc[station].assign(g=station, plain=z[station] + random.normal(0, 0.5, n))
    placed["z"] = placed.plain + random.normal(0, 0.5, 5000)[station]
    for table, formula in ((spread, "s(a) + s(b) + (1 | g)"), (placed, "(1 | g)")):
        plain = timed(GaussianProcess().fit, table[["x", "y"]], table.plain)[1]
        gp, seconds = timed(fit, table, formula)
        assert gp.converged_
        rows.append((formula, table.g.nunique(), f"{plain:.1f}", f"{seconds:.1f}", f"{seconds / plain:.1f}"))
        print(rows[-1], flush=True)
    return markdown_table(("formula", "levels", "plain fit, s", "with the terms, s", "ratio"), rows)


if __name__ == "__main__":
    run_parts(oracle, peer, surveys, stations, coverage, speed)
