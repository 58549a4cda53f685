"""Whole fits with default settings, each judged by another solver; and how they grow, and run on a cluster.

python -m benchmarks.fits [JOB ...] [cluster]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hmle
from benchmarks.common import data_dir, load_kaust, markdown_table, peak_gb, unit_time
from benchmarks.measure import field, isolated, kept, timed, warm_up
from hmle.inference.beginning import begin_at
from hmle.inference.guide import Ascent
from hmle.inference.likelihood import Likelihood
from hmle.inference.objective import Objective, Optimum
from hmle.kriging.posterior import Posterior
from hmle.linalg.multipole.product import direct_sum
from hmle.optimize.quadratic import model_change, newton_step
from hmle.process import posterior_of
from hmle.solvers import DEFAULT_TOL

GNEITING = hmle.Gneiting(0.9, 0.08, 1.0, 0.304, 0.6, 0.9)  # that of the 2022 competition's network
_PROBES = 768  # their noise is then a fifth of the gain that a fit may leave
_STEP = 1e-7  # in a coordinate


def _exact_gradient(objective: Objective, point: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    return objective.gradient(point)


def _differences(objective: Objective, point: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Where a gradient has no room: from a step of one standard error along each of as many directions."""
    steps = np.linalg.inv(np.linalg.cholesky(hessian))
    forward, backward = (np.clip(point + one, *objective.box) - point for one in (steps, -steps))
    steps = np.where(np.isclose(forward, steps).all(axis=1, keepdims=True), forward, backward)
    here, *there = (one.cost for one in objective.evaluate([point, *(point + steps)]))
    bends = ((steps @ hessian) * steps).sum(axis=1) / 2
    return np.linalg.solve(steps, np.array(there) - here - bends)


def _by_products(objective: Objective, point: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Where no other factor has room: by iteration and random probes, which a sparse factor only speeds up.

    For values of mean 0. The probes' noise adds about coordinates / (2 · probes) to a Newton step's gain.
    """
    data, chart = objective.data, objective.chart
    factor = objective.likelihood.solver.factorize(chart.candidate(point).cov)
    weights = factor.solve(data.values)
    weights /= np.sqrt(weights @ data.values / data.n)  # at the best scale
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (data.n, _PROBES)) / np.sqrt(_PROBES)
    by_feature = factor.form_slopes(factor.whiten(probes, transpose=True), weights[:, None]) / 2

    def along(axis: np.ndarray) -> np.ndarray:
        return chart.candidate(point + axis).features(data.points.shape[1])

    forward = np.where(point + _STEP <= objective.box[1], _STEP, -_STEP)
    return np.array([by_feature @ (along(step) - along(0 * step)) for step in np.diag(forward)]) / forward


def _own_information(objective: Objective, point: np.ndarray) -> np.ndarray:
    is_measured = objective.has_average_information(point)
    return objective.average_information(point) if is_measured else objective.information(point)


def _information_by_products(objective: Objective, point: np.ndarray) -> np.ndarray:
    """The average information, for values of mean 0. The guide sees under half of it in a long tail."""
    data, chart = objective.data, objective.chart
    factor = objective.likelihood.solver.factorize(chart.candidate(point).cov)
    white = factor.whiten(data.values[:, None])
    white /= np.linalg.norm(white)
    weights = factor.whiten(white, transpose=True)

    def product(at: np.ndarray) -> np.ndarray:
        cov = chart.candidate(at).cov
        return direct_sum(data.points, data.points, cov, weights) + cov.nugget * weights

    forward, here = np.where(point + _STEP <= objective.box[1], _STEP, -_STEP), product(point)
    changes = factor.whiten(np.hstack([product(point + step) - here for step in np.diag(forward)]) / forward)
    changes -= white @ (white.T @ changes)  # which the common scale absorbs
    return data.n * changes.T @ changes / 2


class Job(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    options: dict[str, Any]
    judge: str | None  # the other solver, where one is practical
    time: np.ndarray | None = None
    slope: Callable[[Objective, np.ndarray, np.ndarray], np.ndarray] = _exact_gradient
    tol: float = DEFAULT_TOL / 10  # the judge's
    information: Callable[[Objective, np.ndarray], np.ndarray] = _own_information


def _kaust(name: str, judge: str) -> Job:
    return Job(*load_kaust(name)[:2], {"trend": "zero"}, judge)


def _satellite(judge: str | None, **options: Any) -> Job:
    table = pd.read_csv(data_dir() / "heaton" / "satellite_train.csv").to_numpy()
    return Job(
        table[:, :2], table[:, 2], dict(trend="quadratic", n_structures=3, anisotropic=True, **options), judge
    )


def _bivariate() -> Job:
    table = pd.read_csv(data_dir() / "kaust2022" / "bivariate_train.csv").to_numpy()
    return Job(table[:, :2], table[:, 2:], {}, "hierarchical")


def _canopy() -> Job:
    table = pd.read_csv(data_dir() / "real" / "bcef.csv").query("holdout == 0")
    return Job(table[["x", "y"]].to_numpy(), table.FCH.to_numpy(), {}, "hierarchical")


def _cube() -> Job:
    X = np.random.default_rng(0).random((90_000, 3))
    y = kept("cube", hmle.simulate, X, hmle.Matern(1.0, 0.06, 1.0, 0.01), 0)
    return Job(X, y, {"trend": "zero"}, "hierarchical", slope=_differences, tol=DEFAULT_TOL)  # or 20 GB


def _in_time(X: np.ndarray, y: np.ndarray, time: np.ndarray, judge: str | None) -> Job:
    return Job(X, y, {"covariance": "gneiting", "trend": "zero"}, judge, time)


def _events() -> Job:
    X, time = np.hsplit(np.random.default_rng(0).random((90_000, 3)) * [1, 1, 100], [2])
    y = kept("events", hmle.simulate, X, GNEITING, 0, time=time[:, 0])
    job = _in_time(X, y, time[:, 0], "sparse")
    return job._replace(slope=_by_products, information=_information_by_products, tol=DEFAULT_TOL)


def _few_events() -> Job:
    """A corner of the events, for which the dense solver has room."""
    job = _events()
    assert job.time is not None
    inside = (job.X < 0.5).all(axis=1) & (job.time < 50)
    return Job(job.X[inside], job.y[inside], job.options | {"solver": "sparse"}, "dense", job.time[inside])


def _network() -> Job:
    table = pd.read_csv(data_dir() / "kaust2022" / "spacetime_train.csv")
    return _in_time(table[["x", "y"]].to_numpy(), table.z.to_numpy(), table.t.to_numpy(), "stations")


def _short_network() -> Job:
    job, cov = _network(), GNEITING.replace(length_scale=0.02)
    return job._replace(y=kept("network", hmle.simulate, job.X, cov, 0, time=job.time))


def _wind() -> Job:
    """Ten years of square roots at 11 stations, less the season and each station's mean."""
    table = pd.read_csv(data_dir() / "real" / "irish_wind.csv", parse_dates=["date"])
    table = table[(table.station != "ROS") & (table.date.dt.strftime("%m-%d") != "02-29")]
    roots = np.sqrt(table.pivot(index="date", columns="station", values="knots")).iloc[:3650]
    roots = roots.sub(roots.mean(axis=1).groupby(np.arange(3650) % 365).transform("mean"), axis=0)
    degrees = table.groupby("station")[["lon", "lat"]].first().loc[roots.columns].to_numpy()
    km = 111.2 * degrees * [np.cos(np.radians(53.4)), 1]
    y = (roots - roots.mean()).to_numpy().ravel()
    return _in_time(np.tile(km, (3650, 1)), y, np.arange(3650).repeat(11), "hierarchical")


def _large(n: int) -> Job:
    judge = "hierarchical" if n == 900_000 else None
    return Job(*field("G5", n), {"trend": "zero"}, judge, slope=_differences)


JOBS: dict[str, Callable[[], Job]] = {
    "smooth": partial(_kaust, "G5", "hierarchical"),
    "noisy": partial(_kaust, "G13", "hierarchical"),
    "canopy": _canopy,
    "bivariate": _bivariate,
    "wind": _wind,
    "satellite": partial(_satellite, "hierarchical"),
    "varying": partial(_satellite, "hierarchical", varying=("variance", "nugget")),
    "cube": _cube,
    "events": _events,
    "few-events": _few_events,
    "network": _network,
    "short-network": _short_network,
} | {str(n): partial(_large, n) for n in (300_000, 900_000, 3_000_000)}


def _near_estimates(likelihood: Likelihood, posterior: Posterior) -> Optimum:
    """On a chart that suits them, with any surfaces and their prior."""
    estimates = posterior.report.estimates
    start = begin_at(likelihood, posterior.model, estimates)
    if posterior.model.surfaces:
        return start
    guide, values = start.objective.guide(start.vector), start.chart.relative(estimates)
    chart = Ascent(guide, start.chart).suited_chart(values)  # the start has moved, but its guide serves
    return Optimum(Objective(likelihood, chart, guide), chart.coordinates(values))


def shortfall(gp: hmle.GaussianProcess, job: Job) -> float:
    """What a Newton step would still gain, by the judge."""
    posterior = posterior_of(gp)
    judging = {"solver": job.judge, "tol": job.tol}
    likelihood = posterior.problem.likelihood(posterior.problem.options | judging)
    objective, point = _near_estimates(likelihood, posterior)[:2]
    hessian = job.information(objective, point) + np.diag(objective.precisions + 1e-6)
    gradient = job.slope(objective, point, hessian) + objective.precisions * point
    reach = np.where(objective.precisions > 0, np.inf, 1.0)
    step = newton_step(gradient, hessian, *(np.clip(limit - point, -reach, reach) for limit in objective.box))
    return -model_change(gradient, hessian, step)


def _fit(job: Job, client: Any = None) -> tuple[hmle.GaussianProcess, float, float]:
    """The model, its seconds, and the peak gigabytes so far."""
    warnings.simplefilter("ignore", hmle.HmleWarning)
    gp, seconds = timed(hmle.GaussianProcess(client=client, **job.options).fit, job.X, job.y, time=job.time)
    return gp, seconds, peak_gb()


def _row(job: Job, unit: float) -> list[str]:
    gp, seconds, peak = _fit(job)
    facts = [gp.to_dict()["solver"], f"{seconds:.1f}", f"{seconds / unit:.1f}", f"{peak:.1f}"]
    facts.append(f"{gp.log_likelihood_:.2f} ± {gp.log_likelihood_error_:.3f}")
    facts += [f"{gp.bic_:.0f}", f"{gp.to_dict()['gain_left']:.3f}"]
    return [*facts, f"{shortfall(gp, job):.3f}" if job.judge else ""]


def _on_two_workers(job: Job) -> str:
    from tests.clusters import local_client

    with local_client(2) as client:
        client.run(warm_up)
        gp, seconds, peak = _fit(job, client)
        worker = max(client.run(peak_gb).values())
    return f"{seconds:.1f} s; client {peak:.1f} GB, larger worker {worker:.1f} GB; {gp.log_likelihood_:.2f}"


def main() -> None:
    header = "job", "solver", "seconds", "U", "peak GB", "log-likelihood", "BIC", "gain left", "as judged"
    print(f"U = {unit_time():.2f} s\n\n{markdown_table(header, [])}")
    for name in sys.argv[1:] or [*JOBS, "cluster"]:
        if name == "cluster":
            print(f"\n900,000 points on two workers: {isolated(_on_two_workers, _large(900_000))[0]}")
        else:
            print(f"| {name} |", " | ".join(isolated(_row, JOBS[name](), unit_time())[0]), "|", flush=True)


if __name__ == "__main__":
    main()
