"""What a fit found, in numbers and in words."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

from hmle.inference import diagnostics
from hmle.inference.estimate import Checked, Optimum, error_limit
from hmle.inference.likelihood import Likelihood, regress
from hmle.inference.misfit import misfit_notes
from hmle.inference.observations import Observations
from hmle.inference.uncertainty import log_microergodic, practical_ranges, standard_errors
from hmle.models.parameters import RUGGED, Parameters, Values
from hmle.models.transforms import Transform
from hmle.validation import RowNames

_POORLY_KNOWN = 0.3  # relative standard error of the variance
_FEW_RANGES = 6  # along the diagonal of the data


@dataclass(frozen=True)
class Report:
    """The results of a fit, as plain values that a model file can hold."""

    estimates: Values
    standard_errors: Values
    log_microergodic_errors: Values
    log_likelihood: float
    log_likelihood_error: float
    n_parameters: float
    converged: bool
    n_evaluations: int
    solver: str
    warnings: list[str]
    notes: list[str]
    range_errors: Values = field(default_factory=dict)


def make_report(likelihood: Likelihood, optimum: Optimum, checked: Checked, rows: RowNames) -> Report:
    """Gather the results, with all that a user should be told."""
    chart = optimum.chart
    errors, microergodic, ranges = standard_errors(optimum, likelihood.criterion.dof)
    data, transform = likelihood.data, chart.parameters.transform_at(optimum.estimates)
    if transform and transform.parameters:
        diagnostics.check_transform(data, transform, optimum.converged)
    model, notes = chart.parameters.observation, []
    faults = _faults(data, transform, rows) if chart.names and not model else []
    free = len(set(chart.parameters.free) & set(chart.parameters.names))
    if model:
        caution = model.caution(data.values, data.side, optimum.estimates["nugget"] / checked.cov.variance)
        notes.append(f"The likelihood is Laplace's approximation{model.approximation}. {caution}".strip())
    elif free and not data.variables and _looks_like_noise(likelihood, optimum, checked, free):
        wild = diagnostics.wild_values(data, transform, rows) if chart.names else []
        notes += [] if wild else ["The data look like independent noise: no spatial structure was found."]
    else:
        notes += (
            []
            if data.variables or chart.surfaces
            else _few_ranges(data.places, optimum, checked, errors, microergodic)
        )
        notes += [RUGGED] * bool(chart.parameters.rugged(chart.names))
    if optimum.guide and not data.variables and not model:
        point = optimum.point if optimum.anchor is None else optimum.anchor
        if terms := optimum.guide(chart.candidate(point), chart.profiled):
            notes += misfit_notes(data.places[optimum.guide.rows], terms.errors, chart.surfaces is None)
    if chart.surfaces:
        notes.append(_surface_note(chart.surfaces(data.places), optimum.effective))
    return Report(
        optimum.estimates,
        errors,
        microergodic,
        checked.log_likelihood,
        checked.error,
        len(chart.names) + chart.profiled + likelihood.data.basis.shape[1] + optimum.effective,
        bool(optimum.converged),
        likelihood.count,
        likelihood.solver.name,
        faults + _warnings(likelihood, optimum, checked),
        notes,
        ranges,
    )


def _surface_note(logs: np.ndarray, effective: float) -> str:
    names = [f"variance{f'_{k}' * (logs.shape[1] > 2)}" for k in range(1, logs.shape[1])] + ["nugget"]
    spans = zip(names, *np.exp(np.quantile(logs, [0.05, 0.95], axis=0)), map(np.any, logs.T), strict=True)
    found = ", and ".join(
        f"{name} is {low:.2g} to {high:.2g} times its level" for name, low, high, on in spans if on
    )
    count = f"The surfaces count as {effective:.1f} parameters."
    return f"At nine sites in ten, {found or 'nothing varies'}. {count}"


def _faults(data: Observations, transform: Transform | None, rows: RowNames) -> list[str]:
    if data.variables:
        parts = zip(data.variables, data.parts, strict=True)
        return [
            f"{name}: {text}"
            for name, (one, own) in parts
            for text in _faults(one, transform, rows.among(own))
        ]
    found = diagnostics.wild_values(data, transform, rows)
    return found + diagnostics.copied_rows(data, rows) + diagnostics.coinciding_sites(data, rows)


def _few_ranges(
    points: np.ndarray, optimum: Optimum, checked: Checked, errors: Values, spreads: Values
) -> list[str]:
    """A note for each structure whose variance is vague because the region is small for it."""
    parameters, notes = optimum.chart.parameters, []
    logs = log_microergodic(parameters, optimum.estimates)
    for suffix, part in zip(parameters.families, checked.cov.spatial.components, strict=True):
        sides = np.ptp(points @ part.scaling(points.shape[1]).T, axis=0)
        spanned = np.linalg.norm(sides) / part.unit.practical_range
        vague = errors.get("variance" + suffix, 0) > _POORLY_KNOWN * part.variance
        if vague and spanned < _FEW_RANGES and errors.keys() & parameters.in_unit("length", suffix):
            note = f"The variance{suffix} and the range are poorly separated, as the region spans few ranges"
            note += f" ({spanned:.2g})."
            # At a high power the number is astronomical, and says nothing that the range does not.
            if (name := "microergodic" + suffix) in logs and part.microergodic_power <= 6:
                note += (
                    f" Predictions depend on variance/length_scale^{part.microergodic_power:.3g} = "
                    f"{np.exp(logs[name]):.4g}, which for that power is known to {spreads[name]:.0%}."
                )
            notes.append(note)
    return notes


def _warnings(likelihood: Likelihood, optimum: Optimum, checked: Checked) -> list[str]:
    chart, data, values = optimum.chart, likelihood.data, optimum.estimates
    found = (
        [] if optimum.converged else ["The fit did not converge; the estimates are the best that were found."]
    )
    for name in chart.on_bounds(optimum.point):
        found.append(
            f"{name} ended on a bound, at {values[name]:.4g}: the data do not determine it within its "
            f"limits{chart.parameters.declared(name).advice_at(values[name])}."
        )
    if jitter := checked.jitter or chart.jitter * np.max(checked.cov.variance):
        found.append(
            "The covariance matrix is singular in double precision (the values are very smooth, or sites "
            f"coincide), so a jitter of {jitter:.3g} was added to its diagonal."
        )
    if checked.error > error_limit(data.n) + min(checked.factor.rounding_error, 0.1):
        setting = f"rank={rank}" if (rank := likelihood.engine.rank) else "the solver's tol"
        cause = "rounding" if checked.factor.rounding_error > checked.error / 2 else setting
        found.append(f"The log-likelihood may be off by {checked.error:.2g}, because of {cause}.")
    return found


def _looks_like_noise(likelihood: Likelihood, optimum: Optimum, checked: Checked, free: int) -> bool:
    """A likelihood-ratio test at about 2% against independent values with the same trend."""
    data = likelihood.data
    z, slopes = data.gaussian(optimum.chart.parameters.transform_at(optimum.estimates))
    columns = np.column_stack([data.detrend(z)[1], data.basis])

    def cost(log_variance: float) -> float:
        variances = np.exp(log_variance) + data.noise
        fit = regress(columns / np.sqrt(variances)[:, None])
        return likelihood.criterion.evaluate(np.log(variances).sum() + 2 * slopes.sum(), fit, False).cost

    plain = np.log(np.square(columns[:, 0]).sum() / likelihood.criterion.dof)
    lowest = minimize_scalar(cost, bounds=(plain - 20, plain + 3)).fun if data.noise.any() else cost(plain)
    return bool(2 * (checked.log_likelihood + lowest) < chdtri(max(free - 1, 1), 0.02))


def format_summary(parameters: Parameters, report: Report, facts: dict[str, Any]) -> str:
    """A table of the estimates, from `GaussianProcess.to_dict`, then the notes."""
    ranges, unit = practical_ranges(parameters, report.estimates), facts["length_unit"]
    errors = {name: error for name, error in report.range_errors.items() if error} | report.standard_errors
    texts = {name: _error_text(errors.get(name)) for name in report.estimates | ranges}
    if not report.range_errors:  # an old model file
        texts |= dict.fromkeys(ranges, "")
    rows = [(name, value, texts[name]) for name, value in (report.estimates | ranges).items()]
    units = {row[0]: f"  {unit}" for row in rows if unit and parameters.declared(row[0]).unit == "length"}
    units |= dict.fromkeys(parameters.in_unit("time"), "  days") if facts.get("time_unit") else {}
    trend = zip(facts["coef_names"], facts["coef"], facts["coef_standard_errors"], strict=True)
    rows += [(f"trend: {name}", value, _error_text(error)) for name, value, error in trend]
    width = max(len(row[0]) for row in rows)
    transform = f", {facts['transform']} transform" if facts["transform"] else ""
    sphere = ", on the sphere" if facts["metric"] == "sphere" else ""
    of = f" of {', '.join(facts['variables'])}" if "variables" in facts else ""
    of += (
        f" ({facts['censored']:,} censored)"
        if "censored" in facts
        else f" ({facts['likelihood']})"
        if "likelihood" in facts
        else ""
    )
    lines = [
        f"Gaussian process, {' + '.join(facts['families'])} covariance: "
        f"{facts['n']:,} observations{of}{sphere}, "
        f"{facts['trend']} trend{transform}, {facts['method'].upper()}",
        f"Lengths are in {unit}. " * bool(unit) + "At the practical range, the correlation is 0.05.",
        "",
        f"{'':{width}}  {'estimate':>12}  {'std. error':>10}",
        *(f"{name:{width}}  {value:12.6g}  {error:>10}{units.get(name, '')}" for name, value, error in rows),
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
