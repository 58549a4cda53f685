"""The objective of a model, and the vector at which its search begins."""

from collections.abc import Sequence

import numpy as np

from hmle.inference.approximations import Trial
from hmle.inference.chart import Chart
from hmle.inference.criterion import Criterion
from hmle.inference.guide import Ascent, Summit
from hmle.inference.latent import LatentModel
from hmle.inference.likelihood import Likelihood
from hmle.inference.objective import Objective, Optimum
from hmle.inference.scout import Scout, correlation_scaled, sampled_blocks
from hmle.inference.sill_chart import make_chart
from hmle.inference.surface_prior import SurfacePrior
from hmle.inference.vecchia import BlockSampler, Vecchia
from hmle.models.parameters import Values

_FIRST_DISPERSION = 1e-3  # of the data's variance: with none, the field would pass through every value
_BLOCKS_FOR_SURFACES = 4000  # at least, so that each of the finest bumps has some
_BELOW_LEVEL = 1e-3  # the knee under a nugget that varies, as a share of it


def begin(likelihood: Likelihood, model: LatentModel) -> Optimum:
    """From the data alone, for a model without surfaces."""
    if not likelihood.approximation.is_exact:
        return begin_at(likelihood, model, _rough_values(likelihood, model))
    chart = make_chart(model)
    if not chart.names:
        return _with_solver(Optimum(Objective(likelihood, chart, None), np.empty(0)))
    scout = _scout(likelihood, chart)
    return _after_scouting(likelihood, scout, scout.from_data())


def begin_at(
    likelihood: Likelihood, model: LatentModel, values: Values, coef: np.ndarray | None = None
) -> Optimum:
    """From some values, any surfaces that the model has, and any coefficients of the trend."""
    chart = make_chart(model)
    if likelihood.approximation.is_exact and chart.names and not model.surfaces:
        scout = _scout(likelihood, chart)
        return _after_scouting(likelihood, scout, scout.from_values(values))
    values = chart.relative(values)
    guide, penalty, heights = None, None, np.empty(0)
    if model.surfaces:
        guide = _guide(likelihood, chart, values, sampled_blocks(model.data.n, _BLOCKS_FOR_SURFACES))
        chart = _suited_to_surfaces(likelihood, chart, guide, values, model.kinds)
        penalty = SurfacePrior(model)
        heights = penalty.start
    elif chart.names:
        guide = _guide(likelihood, chart, values, sampled_blocks(model.data.n))
    objective = Objective(likelihood, chart, guide, penalty)
    searched_coef = objective.rough_coef if coef is None else coef[: len(objective.rough_coef)]
    return _with_solver(
        Optimum(objective, np.concatenate([chart.coordinates(values), heights, searched_coef]))
    )


def _with_solver(start: Optimum) -> Optimum:
    start.objective.likelihood.choose(start.objective.trial(start.vector))
    return start


def _scout(likelihood: Likelihood, chart: Chart) -> Scout:
    return Scout(chart, likelihood.criterion, likelihood.engine.memory_limit)


def _after_scouting(likelihood: Likelihood, scout: Scout, first: Summit) -> Optimum:
    near = scout.approach(first)
    likelihood.choose(Trial(near.chart.candidate(near.point), likelihood.engine.tol))
    if likelihood.solver.can.drafts:
        scouted = scout.hand_over(near)
    elif likelihood.may_loosen and likelihood.has_gradients and not likelihood.data.timed:
        scouted = scout.finish_sharply(near)
    else:
        scouted = scout.finish(near)
    summit = scouted.summit
    objective = Objective(likelihood, summit.chart, scouted.guide)
    start = Optimum(objective, summit.point, summit.cost, summit.terms.scale)
    if not scouted.is_exact:
        return start
    likelihood.count += scouted.guide.count
    return start._replace(gain_left=summit.gain_left)


def _guide(likelihood: Likelihood, chart: Chart, values: Values, blocks: int) -> Vecchia:
    points = correlation_scaled(chart, chart.coordinates(values))
    return Vecchia(
        likelihood.data, likelihood.criterion, BlockSampler(points, likelihood.data.variable).sample(blocks)
    )


def _rough_values(likelihood: Likelihood, model: LatentModel) -> Values:
    """The estimates of a Gaussian fit to rough values of η, with a start for every other parameter."""
    data, parameters = model.data, model.parameters
    rough = data.roughly_gaussian()
    chart = make_chart(LatentModel(parameters.roughly_gaussian(), rough, model.terms))
    values = {name: slot.declared.default for name, slot in parameters.slots.items()} | parameters.start
    if not chart.names and not chart.profiled:
        return values | parameters.fixed
    scout = Scout(chart, Criterion(rough, "ml"), likelihood.engine.memory_limit)
    summit = scout.finish(scout.from_data()).summit
    values |= summit.chart.estimates(summit.point, summit.terms.scale)
    variances = np.square(data.spreads) if data.variables else [make_chart(model).spread]
    for variable, (kind, own) in enumerate(zip(data.models, data.members, strict=True)):
        nugget = parameters.nugget_names(variable)[0]
        first = kind.first_values(data.values[own], values[nugget])
        for key, name in parameters.observation_names(variable).items():
            values[name] = parameters.start.get(name, first[key])
        if data.dispersed[variable]:
            values[nugget] += _FIRST_DISPERSION * variances[variable]
    return values


def _suited_to_surfaces(
    likelihood: Likelihood, chart: Chart, guide: Vecchia, values: Values, kinds: Sequence[str]
) -> Chart:
    if likelihood.approximation.is_exact:
        chart = Ascent(guide, chart).suited_chart(values)
    nugget = chart.least_nugget(values)
    # Its level trades against the heights, so it needs their log scale.
    if "nugget" in kinds and nugget > _BELOW_LEVEL * chart.knee:
        return chart.adjusted(knee=_BELOW_LEVEL * nugget)
    return chart
