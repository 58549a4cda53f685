"""Whole fits beside GPBoost at its fastest, predictions after them, and a likelihood in a volume.

python -m benchmarks.fits [peers] [large] [volume]
"""

import numpy as np

import hmle
from benchmarks.common import load_kaust, markdown_table, run_parts, unit_time
from benchmarks.measure import field, isolated, timed


def _ours(name: str) -> tuple[float, hmle.Matern, np.ndarray, float]:
    data, gp = load_kaust(name), hmle.GaussianProcess(trend="zero")
    hmle.log_likelihood(data.X[:4000], data.y[:4000], data.covariance, gradient=True)  # loads compiled code
    gp.fit(data.X[:4000], data.y[:4000]).predict(data.X_test[:9], True)
    seconds = timed(gp.fit, data.X, data.y)[1]
    (mean, _), predicting = timed(gp.predict, data.X_test, True)
    return seconds, gp.covariance_, mean, predicting


def _gpboost(name: str, optimizer: str) -> tuple[float, hmle.Matern, np.ndarray, float]:
    """With ν held at its true value. GPBoost misreads arrays that are not contiguous."""
    import gpboost

    X, y, X_test = map(np.ascontiguousarray, load_kaust(name)[:3])

    def fit() -> gpboost.GPModel:
        model = gpboost.GPModel(
            gp_coords=X, cov_function="matern", cov_fct_shape=1.5, gp_approx="vecchia", num_neighbors=20
        )
        return model.fit(y, params={"optimizer_cov": optimizer})

    model, seconds = timed(fit)
    nugget, variance, length = np.ravel(model.get_cov_pars())[:3]
    found, predicting = timed(model.predict, gp_coords_pred=X_test, predict_var=True)
    return seconds, hmle.Matern.from_sklearn(variance, length, 1.5, nugget=nugget), found["mu"], predicting


def peers(optimizers: tuple[str, ...] = ("lbfgs",)) -> str:
    """The log-likelihood is the exact one at each estimate, less that at the truth."""
    rows = []
    for name in ("G13", "G5"):
        data = load_kaust(name)
        jobs = {"hmle": (_ours, name)} | {f"GPBoost, {one}": (_gpboost, name, one) for one in optimizers}
        for method, job in jobs.items():
            (seconds, cov, mean, predicting), _, peak = isolated(*job)
            gain = hmle.log_likelihood(data.X, data.y, cov) - data.log_likelihood
            rmse, units = hmle.metrics.rmse(data.y_test, mean), predicting / unit_time()
            rows.append(
                (name, method, f"{seconds:.1f}", f"{peak:.1f}", f"{gain:+.2f}", f"{rmse:.4g}", f"{units:.2f}")
            )
            print(rows[-1], flush=True)
    return markdown_table(
        ("set", "method", "seconds", "peak GB", "log-likelihood", "test RMSE", "prediction, U"), rows
    )


def _large() -> tuple[int, float, str]:
    gp = hmle.GaussianProcess(trend="zero").fit(*field("G5", 900_000))
    return gp.n_evaluations_, gp.log_likelihood_error_, repr(gp.covariance_)


def large() -> str:
    """900,000 points of G5's model."""
    field("G5", 900_000)
    found, seconds, peak = isolated(_large)
    return f"900,000 points: {seconds / unit_time():.0f} U, {peak:.1f} GB, {found}"


def volume(n: int = 90_000) -> str:
    """The reference is a corrected factor at a tenth of the tolerance."""
    X, cov = np.random.default_rng(0).random((n, 3)), hmle.Matern(1.0, 0.06, 1.0, 0.01)
    y, exact, bound = isolated(_reference, X, cov)[0]
    value, seconds, peak = isolated(hmle.log_likelihood, X, y, cov)
    cost = f"{seconds / unit_time():.1f} U, {peak:.1f} GB"
    return f"a cube: {cost}, {value - exact:+.3f} from a reference good to {bound:.1g}"


def _reference(X: np.ndarray, cov: hmle.Matern) -> tuple[np.ndarray, float, float]:
    factor, white = hmle.factorize(X, cov, tol=3e-4), np.random.default_rng(1).standard_normal(len(X))
    y = factor.colour(white)
    correction, bound, _ = factor.accuracy(y)
    return y, correction - 0.5 * (factor.logdet + len(X) * np.log(2 * np.pi) + white @ white), bound


if __name__ == "__main__":
    run_parts(peers, large, volume)
