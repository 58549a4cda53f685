"""What a fit found, with all that a user should be told."""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from hmle.inference import diagnostics
from hmle.inference.advice import Adviser
from hmle.inference.check import Checked, error_limit
from hmle.inference.collapse import check_collapse
from hmle.inference.curvature import effective_coefficients
from hmle.inference.far_field import far_field_notes
from hmle.inference.misfit import misfit_notes
from hmle.inference.objective import Optimum
from hmle.inference.problem import Problem
from hmle.inference.residuals import Residuals, residuals_by_variable
from hmle.inference.search import has_converged
from hmle.inference.totals import mismatches
from hmle.inference.uncertainty import StandardErrors, log_microergodic, standard_errors
from hmle.models.parameters import RUGGED, Values

_POORLY_KNOWN = 0.3  # relative standard error of the variance
_FEW_RANGES = 6  # along the diagonal of the data
_HIGHEST_POWER = 6  # above it, variance/ℓ^p is astronomical, and says nothing that the range does not
_MOST_ROUNDING = 0.1  # of a log-likelihood, that passes without a word
_MOST_UNSETTLED = 0.02  # likewise
# Over the number of values; as simulated surveys of 20 to 200 sites show it beside method="bayes".
_WIDENING_PER_PARAMETER, _WIDENING_PER_COEFFICIENT = 1.2, 0.5
_NOTABLE_WIDENING = 0.1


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
    gain_left: float | None = None


def make_report(problem: Problem, optimum: Optimum, checked: Checked) -> Report:
    """The same for every model. Raises InputError for a fit that has collapsed onto tied values."""
    chart, data = optimum.chart, problem.data
    converged = has_converged(optimum)
    residuals = residuals_by_variable(optimum)
    check_collapse(problem, optimum, checked, residuals)
    errors = standard_errors(optimum)
    effective = effective_coefficients(optimum)
    derived = diagnostics.derived_presences(data)
    warnings, notes = list(derived), _approximation_notes(optimum)
    for variable, own in enumerate(residuals):
        faults, remarks = _about_variable(problem, optimum, variable, own)
        label = _label(problem, variable)
        warnings += [label + text for text in faults]
        if not derived:  # the errors would show that fault, and be given another cause
            notes += [label + text for text in remarks]
    for variable, (faults, remarks) in enumerate(mismatches(data, checked)):
        warnings += [_label(problem, variable) + text for text in faults]
        notes += [_label(problem, variable) + text for text in remarks]
    if residuals:
        notes += far_field_notes(data, checked)
    if problem.options["method"] != "bayes" and not all(own.looks_like_noise for own in residuals):
        notes += _few_ranges(optimum, errors)
        notes += [RUGGED] if chart.parameters.rugged(chart.names) else []
    if chart.model.surfaces:
        notes.append(_surface_note(optimum, effective))
    if not converged:
        warnings.append(
            f"The fit did not converge; the estimates are the best that were found, and the log-likelihood "
            f"may still rise by {optimum.gain_left:.2g}."
        )
    return Report(
        estimates=optimum.estimates,
        standard_errors=errors.estimates,
        log_microergodic_errors=errors.log_microergodic,
        log_likelihood=checked.log_likelihood,
        log_likelihood_error=checked.error + checked.unsettled,
        n_parameters=len(chart.names) + chart.profiled + data.basis.shape[1] + effective,
        converged=converged,
        n_evaluations=optimum.objective.likelihood.count,
        solver=checked.factor.made_by.name,
        warnings=warnings + _algebra_warnings(optimum, checked),
        notes=notes,
        range_errors=errors.ranges,
        gain_left=float(optimum.gain_left),
    )


def with_caveats(report: Report, problem: Problem, optimum: Optimum) -> Report:
    """Those of estimates that are taken as known."""
    chart, data, notes = optimum.chart, problem.data, list(report.notes)
    count = len(chart.names) + chart.profiled
    lost = data.basis.shape[1] * bool(count) * (problem.method == "ml")
    widening = (_WIDENING_PER_PARAMETER * count + _WIDENING_PER_COEFFICIENT * lost) / data.n
    if widening > _NOTABLE_WIDENING:
        advice = Adviser(problem, 0).first("Try method='bayes'.")
        notes.append(
            "Intervals take the parameters as known. With so few values, their uncertainty would widen "
            f"those of predictions by roughly {widening:.0%}.{advice}"
        )
    return replace(report, warnings=report.warnings + _bound_warnings(problem, optimum), notes=notes)


def _label(problem: Problem, variable: int) -> str:
    return f"{problem.data.variables[variable]}: " if problem.data.variables else ""


def _about_variable(
    problem: Problem, optimum: Optimum, variable: int, residuals: Residuals
) -> tuple[list[str], list[str]]:
    """The warnings and the notes."""
    data, rows, adviser = problem.data, problem.rows, Adviser(problem, variable)
    if data.variables:
        data, own = data.parts[variable]
        rows = rows.among(own)
    wild = diagnostics.wild_values(data, problem.parameters.transform_at(optimum.estimates), rows, adviser)
    faults = wild + diagnostics.copied_rows(data, rows) + diagnostics.coinciding_sites(data, rows)
    notes = diagnostics.ties_at_limit(data, adviser)
    if not notes:  # the ties would show in the errors too, and other cures would make them worse
        for_uneven = None if problem.kinds else adviser.for_uneven_errors
        notes = misfit_notes(residuals.places, residuals.scores, for_uneven, adviser.for_heavy_tails)
    if residuals.looks_like_noise and not wild and not problem.parameters.absent_structures():
        notes.insert(0, "The data look like independent noise: no spatial structure was found.")
    return faults, notes


def _approximation_notes(optimum: Optimum) -> list[str]:
    approximation = optimum.objective.likelihood.approximation
    if approximation.is_exact:
        return []
    cov, dispersions = optimum.chart.model.split(optimum.estimates)
    shares = dispersions / np.maximum(cov.variance, 1e-300)
    return [approximation.describe(shares)]


def _surface_note(optimum: Optimum, effective: float) -> str:
    model = optimum.chart.model
    assert model.surfaces
    data = model.data
    terms = [*("variance" + suffix for suffix in model.parameters.families), "nugget"]
    owners = [f" of {name}" for name in data.variables] or [""]
    found = []
    for (term, owner), logs in zip(product(terms, owners), model.surfaces(data.places).T, strict=True):
        if logs.any():
            low, high = np.exp(np.quantile(logs, [0.05, 0.95]))
            found.append(f"{term}{owner} is {low:.2g} to {high:.2g} times its level")
    spans = ", and ".join(found) or "nothing varies"
    return f"At nine sites in ten, {spans}. The surfaces count as {effective:.1f} parameters."


def _few_ranges(optimum: Optimum, errors: StandardErrors) -> list[str]:
    """A note for each structure whose variance is vague because the region is small for it."""
    parameters, data, estimates = optimum.chart.parameters, optimum.objective.data, optimum.estimates
    cov = data.frame.lift(parameters.assemble(estimates))
    logs = {} if optimum.chart.model.surfaces else log_microergodic(parameters, estimates)
    notes = []
    for suffix, term in zip(parameters.families, cov.spatial.components, strict=True):
        part = term.structure
        sides = np.ptp(data.places @ part.scaling(data.frame.d).T, axis=0)
        spanned = np.linalg.norm(sides) / part.unit.practical_range
        variances = parameters.variance_names(suffix)
        is_vague = all(errors.estimates.get(name, 0) > _POORLY_KNOWN * estimates[name] for name in variances)
        has_free_range = errors.estimates.keys() & parameters.in_unit("length", suffix)
        if not (is_vague and has_free_range and spanned < _FEW_RANGES):
            continue
        note = f"The variance{suffix} and the range are poorly separated, as the region spans few ranges"
        note += f" ({spanned:.2g})."
        name = "microergodic" + suffix
        if name in logs and part.microergodic_power <= _HIGHEST_POWER:
            note += (
                f" Predictions depend on variance/length_scale^{part.microergodic_power:.3g} = "
                f"{np.exp(logs[name]):.4g}, which for that power is known to "
                f"{errors.log_microergodic[name]:.0%}."
            )
        notes.append(note)
    return notes


def _bound_warnings(problem: Problem, optimum: Optimum) -> list[str]:
    parameters, values = problem.parameters, optimum.estimates
    variables = range(len(problem.data.models))
    owners = {name: k for k in variables for name in parameters.observation_names(k).values()}
    found = []
    for name in optimum.chart.on_bounds(optimum.point):
        advice = parameters.declared(name).advice_at(values[name]).replace("NAME", name)
        found.append(
            f"{name} ended on a bound, at {values[name]:.4g}: the data do not determine it within its limits."
            + Adviser(problem, owners.get(name, 0)).first(advice)
        )
    return found


def _algebra_warnings(optimum: Optimum, checked: Checked) -> list[str]:
    likelihood, found = optimum.objective.likelihood, []
    if jitter := checked.solved.jitter or optimum.chart.jitter * np.max(checked.candidate.cov.variance):
        found.append(
            "The covariance matrix is singular in double precision (the values are very smooth, or sites "
            f"coincide), so a jitter of {jitter:.3g} was added to its diagonal."
        )
    if checked.unsettled > _MOST_UNSETTLED:
        found.append(
            f"Expectation propagation did not settle, even with damping. The log-likelihood may be off by "
            f"{checked.unsettled:.2g} or more, and the predictions with it. Try approximation='laplace'."
        )
    rounding = checked.factor.rounding_error
    if checked.error > error_limit(likelihood.data.n) + min(rounding, _MOST_ROUNDING):
        setting = f"rank={likelihood.engine.rank}" if likelihood.engine.rank else "the solver's tol"
        cause = "rounding" if rounding > checked.error / 2 else setting
        found.append(f"The log-likelihood may be off by {checked.error:.2g}, because of {cause}.")
    return found
