"""What a fit found, in numbers and in words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

from hmle.inference import diagnostics
from hmle.inference.estimate import Checked, Optimum, error_limit, transform_of
from hmle.inference.likelihood import Likelihood, regress
from hmle.inference.parameters import Values, family
from hmle.inference.uncertainty import MICROERGODIC, log_microergodic, standard_errors
from hmle.validation import RowNames

_POORLY_KNOWN = 0.3  # relative standard error of the variance


@dataclass(frozen=True)
class Report:
    """The results of a fit, as plain values that a model file can hold."""

    estimates: Values
    standard_errors: Values
    log_microergodic_errors: Values
    log_likelihood: float
    log_likelihood_error: float
    n_parameters: int
    converged: bool
    n_evaluations: int
    solver: str
    warnings: list[str]
    notes: list[str]


def make_report(likelihood: Likelihood, optimum: Optimum, checked: Checked, rows: RowNames) -> Report:
    """Gather the results, with all that a user should be told."""
    chart = optimum.chart
    errors, microergodic = standard_errors(optimum, likelihood.criterion.dof)
    data, transform = likelihood.data, transform_of(chart.transform, optimum.estimates)
    if chart.transform == "tukey":
        diagnostics.check_transform(data, transform, optimum.converged)
    faults = diagnostics.wild_values(data, transform, rows) if chart.names else []
    notes = []
    if chart.parameters.free and _looks_like_noise(likelihood, optimum, checked):
        notes += [] if faults else ["The data look like independent noise: no spatial structure was found."]
    elif any(
        family(name) == "variance" and error > _POORLY_KNOWN * optimum.estimates[name]
        for name, error in errors.items()
    ) and any(family(name) == "length_scale" for name in errors):
        notes.append(
            "The variance and the range are poorly separated, as the region spans few ranges. "
            "Predictions depend on variance/length_scale^(2 nu), which is well determined for a given nu."
        )
    if chart.names:
        faults += diagnostics.copied_rows(data, rows) + diagnostics.coinciding_sites(data, rows)
    return Report(
        optimum.estimates,
        errors,
        microergodic,
        checked.log_likelihood,
        checked.error,
        len(chart.names) + chart.profiled + likelihood.data.basis.shape[1],
        bool(optimum.converged),
        likelihood.count,
        likelihood.solver.name,
        faults + _warnings(likelihood, optimum, checked),
        notes,
    )


def _warnings(likelihood: Likelihood, optimum: Optimum, checked: Checked) -> list[str]:
    chart, data, values = optimum.chart, likelihood.data, optimum.estimates
    found = (
        [] if optimum.converged else ["The fit did not converge; the estimates are the best that were found."]
    )
    found += [
        f"{name} ended on a bound, at {values[name]:.4g}: the data do not determine it within its limits."
        for name in chart.on_bounds(optimum.point)
    ]
    solution = checked.kriging.solution
    if jitter := solution.jitter or chart.jitter * solution.cov.variance:
        found.append(
            "The covariance matrix is singular in double precision (the values are very smooth, or sites "
            f"coincide), so a jitter of {jitter:.3g} was added to its diagonal."
        )
    if checked.error > error_limit(data.n) + min(checked.rounding_error, 0.1):
        cause = "rounding" if checked.rounding_error > checked.error / 2 else "the solver's tol"
        found.append(f"The log-likelihood may be off by {checked.error:.2g}, because of {cause}.")
    return found


def _looks_like_noise(likelihood: Likelihood, optimum: Optimum, checked: Checked) -> bool:
    """A likelihood-ratio test at about 2% against independent values with the same trend."""
    data = likelihood.data
    z, slopes = data.gaussian(transform_of(optimum.chart.transform, optimum.estimates))
    columns = np.column_stack([data.detrend(z)[1], data.basis])

    def cost(log_variance: float) -> float:
        variances = np.exp(log_variance) + data.noise
        fit = regress(columns / np.sqrt(variances)[:, None])
        return likelihood.criterion.evaluate(np.log(variances).sum() + 2 * slopes.sum(), fit, False).cost

    plain = np.log(np.square(columns[:, 0]).sum() / likelihood.criterion.dof)
    lowest = minimize_scalar(cost, bounds=(plain - 20, plain + 3)).fun if data.noise.any() else cost(plain)
    extra = max(len(optimum.chart.parameters.free) - 1, 1)
    return bool(2 * (checked.log_likelihood + lowest) < chdtri(extra, 0.02))


def microergodic(report: Report) -> Values:
    """variance/ℓ^(2ν) for each structure."""
    with np.errstate(over="ignore"):
        return {name: float(np.exp(value)) for name, value in log_microergodic(report.estimates).items()}


def format_summary(report: Report, facts: dict[str, Any]) -> str:
    """A table of the estimates, from `GaussianProcess.to_dict`, then the notes."""
    errors = report.standard_errors
    rows = [(name, value, _error_text(errors.get(name))) for name, value in report.estimates.items()]
    for name, value in microergodic(report).items():
        label = name.replace(MICROERGODIC, "variance/length_scale^(2 nu)")
        rows.append((label, value, _error_text(value * report.log_microergodic_errors[name] or None)))
    trend = zip(facts["coef_names"], facts["coef"], facts["coef_standard_errors"], strict=True)
    rows += [(f"trend: {name}", value, _error_text(error)) for name, value, error in trend]
    width = max(len(row[0]) for row in rows)
    transform = f", {facts['transform']} transform" if facts["transform"] else ""
    sphere = ", on the sphere" if facts["metric"] == "sphere" else ""
    unit = [f"Lengths are in {facts['length_unit']}."] if facts["length_unit"] else []
    lines = [
        f"Matérn Gaussian process: {facts['n']:,} observations{sphere}, {facts['trend']} trend{transform}, "
        f"{facts['method'].upper()}",
        *unit,
        "",
        f"{'':{width}}  {'estimate':>12}  {'std. error':>10}",
        *(f"{name:{width}}  {value:12.6g}  {error:>10}" for name, value, error in rows),
        "",
        f"log-likelihood {report.log_likelihood:.3f} (within {report.log_likelihood_error:.1g}), "
        f"AIC {facts['aic']:.2f}, BIC {facts['bic']:.2f}",
        f"{'converged' if report.converged else 'not converged'}; factorisations: {report.n_evaluations} "
        f"({report.solver} solver)",
        *(f"Warning: {text}" for text in report.warnings),
        *(f"Note: {text}" for text in report.notes),
    ]
    return "\n".join(lines)


def _error_text(error: float | None) -> str:
    return "fixed" if error is None else "on bound" if np.isnan(error) else f"{error:.3g}"
