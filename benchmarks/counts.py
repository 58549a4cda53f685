"""Counts, presences, non-detects and outliers. `surveys` and `large` need the `peers` extra.

python -m benchmarks.counts [accuracy] [surveys] [moose] [large] [censored] [outliers]
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import hmle
from benchmarks.common import data_dir, markdown_table, quantile_crps, run_parts, unit_time
from benchmarks.measure import timed
from hmle import GaussianProcess, Matern
from tests import laplace
from tests.oracle import dense_covariance

FIELD = Matern(1.0, 0.06, 1.5)


def accuracy(n: int = 12_000) -> str:
    """The hierarchical solver against a separate dense evaluation, which starts from its mode."""
    rng, rows = np.random.default_rng(0), []
    X = rng.random((n, 2))
    K, eta = dense_covariance(FIELD, X), hmle.simulate(X, FIELD, 0)
    for name, own in {
        "poisson": {},
        "negative_binomial": {"size": 5.0},
        "binomial": {},
        "student_t": {"df": 4.0, "nugget": 0.1},
        "gaussian": {"nugget": 0.1},
    }.items():
        y, side = laplace.simulate(name, eta, rng)
        fixed = {"variance": 1.0, "length_scale": 0.06, "nu": 1.5, "nugget": 0.0} | own
        gp = GaussianProcess(fixed=fixed, likelihood=name, trend="zero", approximation="laplace")
        gp.fit(X, y, **({laplace.SIDES[name]: side} if name in laplace.SIDES else {}))
        exact = laplace.laplace(name, K, y, side, start=gp.predict_latent(X), steps=1, **own)[0]
        rows.append((name, f"{gp.log_likelihood_ - exact:.1g}"))
    return markdown_table(("likelihood", "error of the log-likelihood"), rows)


def _gpboost(
    X: np.ndarray,
    y: np.ndarray,
    F: np.ndarray,
    likelihood: str,
    nu: float,
    offset: Any = None,
    params: Any = None,
    **options: Any,
) -> Any:
    import gpboost

    model = gpboost.GPModel(
        gp_coords=np.ascontiguousarray(X),
        cov_function="matern",
        cov_fct_shape=nu,
        likelihood=likelihood,
        **options,
    )
    return model.fit(
        np.ascontiguousarray(y),
        X=np.ascontiguousarray(F),
        offset=offset,
        params=params or {"delta_rel_conv": 1e-12},
    )


def surveys() -> str:
    """Both packages fit an exponential covariance without a nugget, densely."""
    counts, malaria = (pd.read_csv(data_dir() / "real" / f"{name}.csv") for name in ("rongelap", "gambia"))
    terms, rows = malaria[["age", "netuse", "treated", "green", "phc"]] / [365, 1, 1, 1, 1], []
    for name, data, y, likelihood, theirs, keywords in (
        ("rongelap", counts, counts["count"], "poisson", "poisson", {"exposure": counts.seconds}),
        ("gambia", malaria, malaria.pos, "binomial", "bernoulli_logit", {"covariates": terms}),
    ):
        X, y = data[["x", "y"]].to_numpy(), y.to_numpy(float)
        gp, seconds = timed(
            GaussianProcess(
                fixed={"nu": 0.5, "nugget": 0}, likelihood=likelihood, approximation="laplace"
            ).fit,
            X,
            y,
            **keywords,
        )
        rows.append(
            (
                name,
                "hmle",
                gp.covariance_.variance,
                gp.covariance_.length_scale,
                gp.coef_.round(4),
                gp.log_likelihood_,
                seconds,
            )
        )
        F, offset = (
            np.column_stack([np.ones(len(y)), keywords.get("covariates", X[:, :0])]),
            keywords.get("exposure"),
        )
        model, seconds = timed(
            _gpboost, X, y, F, theirs, 0.5, None if offset is None else np.log(offset.to_numpy())
        )
        rows.append(
            (
                name,
                "GPBoost",
                *np.ravel(model.get_cov_pars())[:2],
                np.ravel(model.get_coef()).round(4),
                -model.get_current_neg_log_likelihood(),
                seconds,
            )
        )
    return markdown_table(
        ("data", "package", "variance", "length", "coefficients", "log-likelihood", "seconds"), rows
    )


def moose() -> str:
    """Presence by REML, and the same model held at the estimates that spmodel's guide prints."""
    data, rows = pd.read_csv(data_dir() / "real" / "moose.csv"), []
    options = {"likelihood": "binomial", "method": "reml", "approximation": "laplace"}
    models = {
        "hmle's": GaussianProcess(fixed={"nu": 0.5}, **options),
        "spmodel's": GaussianProcess(Matern(3.746, 32_030, 0.5), fixed="all", **options),
    }
    for name, gp in models.items():
        gp.fit(data[["x", "y"]], data.presence, covariates=data[["elev"]])
        variance = f"{gp.covariance_.variance:.3f} ± {gp.standard_errors_.get('variance', 0):.2f}"
        slope = f"{gp.coef_[1]:.6f} ± {gp.coef_standard_errors_[1]:.6f}"
        rows.append(
            (name, variance, f"{gp.covariance_.length_scale:.0f}", slope, f"{gp.log_likelihood_:.4f}")
        )
    return markdown_table(("estimates", "variance", "length", "slope", "log-likelihood"), rows)


def _log_score(name: str, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> float:
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    logs = laplace.log_density(name, y[:, None], 1, mean[:, None] + np.sqrt(variance)[:, None] * nodes)
    return -float(special.logsumexp(logs, axis=1, b=weights / weights.sum()).mean())


def _vecchia_laplace(name: str, X: np.ndarray, y: np.ndarray, n: int, steps: int) -> tuple[float, float]:
    """The seconds of GPBoost's fit and its log score, at the settings that its guide gives for speed."""
    options = {"gp_approx": "vecchia", "num_neighbors": 20, "matrix_inversion_method": "iterative"}
    params = {"cg_max_num_it": steps, "cg_max_num_it_tridiag": steps, "delta_rel_conv": 1e-3}
    theirs, new = {"binomial": "bernoulli_logit"}.get(name, name), np.ascontiguousarray(X[n:])
    model, seconds = timed(_gpboost, X[:n], y[:n], np.ones((n, 1)), theirs, 1.5, params=params, **options)
    print(f"fitted in {seconds:.0f} s", flush=True)
    model.set_prediction_data(nsim_var_pred=20)  # its default takes far longer than the fit
    found = model.predict(
        gp_coords_pred=new, X_pred=np.ones((len(new), 1)), predict_var=True, predict_response=False
    )
    return seconds, _log_score(name, y[n:], found["mu"], found["var"])


def large(n: int = 90_000, held_out: int = 5000) -> str:
    """hmle estimates ν too. GPBoost has Vecchia's approximation with 20 neighbours, and the true ν."""
    rng, X = np.random.default_rng(0), hmle.datasets.competition_sites(n + held_out, random_state=0)
    eta, rows = hmle.simulate(X, FIELD, 0), []
    draws = {"poisson": rng.poisson(np.exp(eta)), "binomial": rng.binomial(1, special.expit(eta))}
    for name, y in draws.items():
        gp, seconds = timed(GaussianProcess(likelihood=name).fit, X[:n], y[:n])
        runs = {"hmle": (seconds, -gp.predict_log_density(X[n:], y[n:]).mean())}
        for steps in (10, 100):
            runs[f"GPBoost, {steps} steps"] = _vecchia_laplace(name, X, 1.0 * y, n, steps)
        for method, (seconds, score) in runs.items():
            rows.append((name, method, f"{seconds:.0f}", f"{seconds / unit_time():.1f}", f"{score:.5f}"))
            print(rows[-1], flush=True)
    return markdown_table(("values", "method", "seconds", "U", "log score"), rows)


def censored(fields: int = 60) -> str:
    """How often 95% intervals hold the truth, in log-normal surveys of 250 sites with 40% censored."""
    cov, hits, shares = Matern(1.0, 0.08, 0.5, 0.2), [], []
    for seed in range(fields):
        X = np.random.default_rng(seed).random((500, 2))
        (y, new), (X, X_new) = np.split(np.exp(hmle.simulate(X, cov, seed)), 2), np.split(X, 2)
        limit, options = np.quantile(y, 0.4), {"transform": "log", "fixed": {"nu": 0.5}}
        fits = (
            GaussianProcess(**options).fit(X, y),
            GaussianProcess(**options).fit(X, np.maximum(y, limit), censored=-1 * (y < limit)),
        )
        for gp in fits:
            found, (low, high) = (
                gp.confidence_intervals(),
                gp.predict_quantiles(X_new, [0.025, 0.975], include_noise=True).T,
            )
            hits.append(
                [
                    *(ends[0] <= getattr(cov, key) <= ends[1] for key, ends in found.items()),
                    np.mean((low < new) & (new < high)),
                ]
            )
        shares.append(
            1 - fits[1].predict_exceedance(X_new, limit, include_noise=True).mean() - np.mean(new < limit)
        )
    rows = [
        (name, *np.mean(hits[k::2], axis=0).round(2))
        for k, name in enumerate(("all measured", "40% censored"))
    ]
    table = markdown_table(("survey", *found, "new values"), rows)
    return f"{table}\nthe share below the limit is off by {np.mean(shares):+.3f} ± {np.std(shares):.3f}"


def outliers(fields: int = 12) -> str:
    """One value in 200 is 30 standard deviations off. Then the simulated release of SIC 2004."""
    ratios = []
    for seed in range(fields):
        rng = np.random.default_rng(seed)
        X = rng.random((600, 2))
        field = hmle.simulate(X, Matern(1, 0.12, 1.5), seed)
        y = field[:200] + 0.2 * rng.standard_normal(200)
        fits = [
            ("gaussian", y),
            ("gaussian", y + 30 * np.eye(200)[0]),
            ("student_t", y + 30 * np.eye(200)[0]),
        ]
        errors = [
            hmle.metrics.rmse(field[200:], GaussianProcess(likelihood=k).fit(X[:200], v).predict(X[200:]))
            for k, v in fits
        ]
        ratios.append(np.divide(errors[1:], errors[0]))
    data, rows = pd.read_csv(data_dir() / "real" / "sic2004.csv"), []
    (X, y), (new, truth) = (
        (part[["x", "y"]].to_numpy(), part.joker.to_numpy()) for _, part in data.groupby("test")
    )
    for name in ("gaussian", "student_t"):
        gp = GaussianProcess(likelihood=name).fit(X, y)
        rows.append(
            (
                name,
                *(
                    f"{s:.1f}"
                    for s in (
                        *hmle.metrics.scores(truth, gp.predict(new)).values(),
                        quantile_crps(gp, new, truth),
                    )
                ),
            )
        )
    summary = f"RMSE over the clean fit's, Gaussian and t:\n{np.round(ratios, 2).T}"
    return f"{summary}\n{markdown_table(('joker', 'RMSE', 'MAE', 'CRPS'), rows)}"


if __name__ == "__main__":
    run_parts(accuracy, surveys, moose, large, censored, outliers)
