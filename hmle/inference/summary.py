"""A fit as text."""

from typing import Any

import numpy as np

from hmle.inference.report import Report
from hmle.inference.uncertainty import practical_ranges
from hmle.models.parameters import Parameters


def format_summary(parameters: Parameters, report: Report, facts: dict[str, Any]) -> str:
    """A table of the estimates, from `GaussianProcess.to_dict`, then the notes."""
    unit = facts["length_unit"]
    lengths = f"Lengths are in {unit}. " if unit else ""
    ending = "converged" if report.converged else "not converged"
    lines = [
        _title(facts),
        *([f"Formula: {facts['formula']}"] if "formula" in facts else []),
        f"{lengths}At the practical range, the correlation is 0.05.",
        "",
        *_table(parameters, report, facts),
        "",
        f"log-likelihood {report.log_likelihood:.3f} (within {report.log_likelihood_error:.1g}), "
        f"AIC {facts['aic']:.2f}, BIC {facts['bic']:.2f}",
        f"{ending}; factorisations: {report.n_evaluations} ({report.solver} solver)",
        *(f"Warning: {text}" for text in report.warnings),
        *(f"Note: {text}" for text in report.notes),
    ]
    return "\n".join(lines)


def _title(facts: dict[str, Any]) -> str:
    observations = f"{facts['n']:,} observations"
    if "subsample" in facts:
        observations += " in a subsample"
    if "variables" in facts:
        observations += f" of {', '.join(facts['variables'])}"
    names = np.ravel(facts.get("likelihood", "gaussian")).tolist()
    kinds = [] if names == ["gaussian"] else names
    if "censored" in facts:
        kinds.append(f"{facts['censored']:,} censored")
    if kinds:
        observations += f" ({', '.join(kinds)})"
    parts = [
        observations,
        "on the sphere" if facts["metric"] == "sphere" else "",
        f"{facts['trend']} trend",
        f"{facts['transform']} transform" if facts["transform"] else "",
        "Bayes" if facts["method"] == "bayes" else facts["method"].upper(),
    ]
    return f"Gaussian process, {' + '.join(facts['families'])} covariance: {', '.join(filter(None, parts))}"


def _table(parameters: Parameters, report: Report, facts: dict[str, Any]) -> list[str]:
    ranges = practical_ranges(parameters, report.estimates)
    errors = {name: error for name, error in report.range_errors.items() if error} | report.standard_errors
    units = {"length": facts["length_unit"], "time": facts.get("time_unit")}
    absent = [name for one in parameters.absent_structures() for name in parameters.shape_names(one)]
    rows = []
    for name, value in (report.estimates | ranges).items():
        is_unknown = name in ranges and not report.range_errors  # an old model file
        error = "" if is_unknown else _error_text(errors.get(name))
        remark = units.get(parameters.declared(name).unit)
        if own := facts.get("posterior", {}).get(name):
            value, remark = (
                own["median"],
                f"95%: {own['lower']:.3g} to {own['upper']:.3g} {remark or ''}".strip(),
            )
        if name not in absent:
            rows.append((name, value, error, remark))
    for name, own in facts["coef_table"].items():
        test = f"95%: {own['lower']:.3g} to {own['upper']:.3g}, p {_chance_text(own['p_value'])}"
        rows.append((f"trend: {name}", own["estimate"], _error_text(own["std_error"]), test))
    width = max(len(row[0]) for row in rows)
    centre, spread = ("median", "std. dev.") if "posterior" in facts else ("estimate", "std. error")
    lines = [f"{'':{width}}  {centre:>12}  {spread:>10}"]
    for name, value, error, remark in rows:
        lines.append(f"{name:{width}}  {value:12.6g}  {error:>10}" + (f"  {remark}" if remark else ""))
    return lines


def _chance_text(chance: float) -> str:
    return "< 0.0001" if chance < 1e-4 else f"= {chance:.2g}"


def _error_text(error: float | None) -> str:
    if error is None:
        return "fixed"
    return "on bound" if np.isnan(error) else f"{error:.3g}"
