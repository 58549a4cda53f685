"""From the top of the likelihood to a fit that averages over the posterior."""

from dataclasses import replace

import numpy as np

from hmle.inference.bayes.integration import Integrated, Integration
from hmle.inference.bayes.nodes import Nodes, choose_nodes
from hmle.inference.bayes.prior import Prior
from hmle.inference.check import check
from hmle.inference.fit import Ensemble, Fit, Node
from hmle.inference.likelihood import Likelihood
from hmle.inference.objective import Objective, Optimum
from hmle.inference.problem import Problem
from hmle.inference.report import Report

_MOST_MISPLACED = 0.25  # with more, a limit of an interval may be off by a fifth of its spread
_FEWEST_EFFECTIVE = 400  # likewise
_NOTABLE_ERROR = 3.0  # of the nodes, which is then 5% of a standard deviation


def averaged_fit(problem: Problem, likelihood: Likelihood, top: Optimum, report: Report) -> Fit:
    """`likelihood` has the trend integrated out, and `report` is that of the top."""
    chart, objective = top.chart, _objective(likelihood, top)
    prior = Prior(chart, top.point, problem.options["priors"] or {})
    found = Integration(objective, top, prior).run()
    centre = _medians(objective, found)
    checked = check(centre)
    nodes = choose_nodes(chart, found.draws, found.columns, checked.candidate, checked.solved)
    members = []
    for place, weight in zip(nodes.places, nodes.weights.tolist(), strict=True):
        node = Optimum(
            objective, found.draws.points[place], scale=float(np.exp(found.draws.log_scales[place]))
        )
        members.append(Node(weight, node.estimates, check(node).solved))
    columns = _about(found.columns, centre)
    spreads = {name: float(column.std()) for name, column in columns.items()}
    report = replace(
        report,
        estimates=centre.estimates,
        standard_errors={name: spreads[name] for name in centre.estimates if name in spreads},
        range_errors={name: spreads.get(name, 0.0) for name in report.range_errors},
        log_likelihood=checked.log_likelihood,
        log_likelihood_error=checked.error + checked.unsettled,
        n_evaluations=report.n_evaluations + likelihood.count,
        solver=checked.factor.made_by.name,
        warnings=report.warnings + _warnings(found, nodes),
        notes=[_note(problem, found, nodes), *report.notes],
    )
    factor = None if members else checked.factor
    return Fit(report, checked.solved, chart.model.surfaces, factor, Ensemble(columns, members))


def _objective(likelihood: Likelihood, top: Optimum) -> Objective:
    objective = Objective(likelihood, top.chart, None).at_tolerance(top.objective.tol)
    trial = objective.trial(top.point)
    likelihood.choose(trial)
    if not likelihood.approximation.is_exact or objective.data.effects.size:
        likelihood.hold(trial)  # these take drafts, which are smooth only on one pattern
    likelihood.settle(trial)
    return objective


def _medians(objective: Objective, found: Integrated) -> Optimum:
    """Of the coordinates, which are valid together. Variances are relative there, so they take their own."""
    chart, point = objective.chart, np.median(found.draws.points, axis=0)
    scale = float(np.exp(np.median(found.draws.log_scales)))
    if chart.profiled:
        variances = set(chart.names) & set(chart.parameters.in_unit("variance"))
        own = {name: float(np.median(found.columns[name])) / scale for name in variances}
        point = chart.coordinates(chart.values(point) | own)
    return Optimum(objective, point, scale=scale)


def _about(columns: dict[str, np.ndarray], centre: Optimum) -> dict[str, np.ndarray]:
    """With each angle within 90° of the centre's."""
    estimates, found = centre.estimates, dict(columns)
    for name in (name for name in columns if centre.chart.parameters.declared(name).link == "angle"):
        found[name] = estimates[name] + (columns[name] - estimates[name] + 90) % 180 - 90
    return found


def _note(problem: Problem, found: Integrated, nodes: Nodes) -> str:
    averaged = f"Predictions average over {len(nodes.places)} sets of parameters that stand for it."
    if not len(nodes.places):
        averaged = "It is so narrow that its medians predict as it does."
    held = " The surfaces of variance are held at their estimates." if problem.kinds else ""
    return (
        f"The posterior is interpolated between {found.likelihoods} exact likelihoods, of which the last "
        f"moved {found.misplaced:.0%} of its weight. {averaged}{held}"
    )


def _warnings(found: Integrated, nodes: Nodes) -> list[str]:
    warnings = []
    if found.misplaced > _MOST_MISPLACED or found.effective < _FEWEST_EFFECTIVE:
        effective = min((1 - found.misplaced) ** 2 * found.likelihoods, found.effective)
        warnings.append(
            f"The posterior's effective sample is small ({effective:.0f}), as it has several peaks or an odd "
            "shape, so its limits are rough. Hold some parameters, or give them priors."
        )
    if nodes.error > _NOTABLE_ERROR:
        warnings.append(
            "Standard deviations of predictions may differ from the whole posterior's by 5% or more."
        )
    return warnings
