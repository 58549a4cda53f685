"""One term of a formula by itself, given the data."""

import numpy as np

from hmle.covariance.points import Points
from hmle.errors import InputError
from hmle.geometry.groups import by_label
from hmle.kriging.mixture import mixed_moments
from hmle.kriging.posterior import Posterior
from hmle.kriging.predictive import Moments
from hmle.kriging.universal import Targets
from hmle.models.formula import FormulaDesign
from hmle.models.formula.parsing import Factor
from hmle.models.loadings import Locations


def term_factors(posterior: Posterior) -> dict[str, tuple[Factor, ...]]:
    """What each term reads of the covariates, by its label."""
    design = posterior.data.design
    if design is None:
        return {}
    formula = design.formula
    found = {":".join(factor.label for factor in term): term for term in formula.fixed}
    found |= {smooth.label: (smooth.factor,) for smooth in formula.smooths}
    found |= {group.label: (*group.levels, *filter(None, [group.slope])) for group in design.column_groups}
    return found | {f"field({factor.label})": () for factor in formula.fields}


def term_columns(posterior: Posterior, label: str) -> set[int]:
    """The same as places among the formula's columns."""
    assert posterior.data.design
    return {
        k for factor in term_factors(posterior)[label] for k in posterior.data.design.formula.reads(factor)
    }


def find_term(posterior: Posterior, name: str) -> str:
    """The label of a term, however it is spaced.

    A smooth's options, and a group's brackets, may be left in.
    """
    labels, plain = term_factors(posterior), "".join(str(name).split())
    if plain.startswith("s(") and "," in plain:
        plain = plain.partition(",")[0] + ")"
    if "|" in plain:
        plain = plain.removeprefix("(").removesuffix(")").removeprefix("1|").removeprefix("0+")
    for label in labels:
        if "".join(label.split()) == plain:
            return label
    raise InputError(f"the model has no term {name!r}; its formula has {', '.join(labels) or 'none'}")


def term_at(posterior: Posterior, label: str, points: np.ndarray, covariates: np.ndarray) -> Moments:
    """Its mean and variance, with the variables of a site side by side."""
    found = (_term_at(member, label, points, covariates) for member in posterior.members)
    return mixed_moments(posterior.weights, found)


def _term_at(posterior: Posterior, label: str, points: np.ndarray, covariates: np.ndarray) -> Moments:
    design = posterior.data.design
    assert design
    copies, at = posterior.located(Points.plain(points), covariates)
    fields = [f"field({factor.label})" for factor in design.formula.fields]
    if label in fields:
        return _coefficient(posterior, design, fields.index(label), copies, at)
    data = posterior.data
    owners = [own for own, *_ in design.named_columns(covariates[:1])]
    polynomial = [""] * (data.basis.shape[1] // len(data.models) - len(owners))
    effects = [block.label for block in data.effects.blocks for _ in range(data.effects.size)[block.columns]]
    known, new = posterior.columns_at(at)
    known = known * [own == label for own in [*polynomial, *owners] * len(data.models) + effects]
    new = [columns for columns, block in zip(new, data.effects.blocks, strict=True) if block.label == label]
    return known @ posterior.fit.solved.coef, posterior.kriging.trend_variance(np.hstack([known, *new]))


def _coefficient(
    posterior: Posterior, design: FormulaDesign, field: int, points: Points, at: Locations
) -> Moments:
    """The field, plus the slope of the same covariate if the formula has one."""
    data, terms = posterior.data, posterior.model.terms
    loads = terms.loads(at._replace(covariates=at.covariates[:, :0]))
    own = len(loads) - 1 - len(design.formula.fields) + field
    marks = terms.marks([load * (k == own) for k, load in enumerate(loads)])
    label, basis = design.formula.fields[field].label, np.zeros((len(points), len(posterior.fit.solved.coef)))
    for variable, name in enumerate([f"{name}: {label}" for name in data.variables] or [label]):
        if name in data.trend.names:
            basis[at.variable == variable, : data.basis.shape[1]] = data.trend.to_raw()[
                data.trend.names.index(name)
            ]
    return posterior.kriging.predict(Targets(Points(points.coordinates, marks), basis))


def group_effects(posterior: Posterior) -> dict[str, tuple[list[str], np.ndarray, np.ndarray]]:
    """The levels of each group, with the mean and the variance of each one's effect."""
    data, solved, found = posterior.data, posterior.fit.solved, {}
    if data.design is None:
        return {}
    means, variances = (
        one[data.basis.shape[1] :] for one in (solved.coef, solved.coef_covariance.diagonal())
    )
    for block in (block for block in data.effects.blocks if block.label in data.design.groups):
        name = f"{block.label}[{data.variables[block.variable]}]" if data.variables else block.label
        found[name] = data.design.groups[block.label].labels, means[block.columns], variances[block.columns]
    for group in (group for group in data.design.formula.groups if group.label in data.design.at_places):
        members = by_label(data.design.level_places(group, data.locations.covariates))
        prior = posterior.report.estimates[f"variance[{group.label}]"]
        sums = np.array([solved.weights[rows].sum() for rows in members])
        precisions = np.array([block.sum() for block in posterior.kriging.precision_blocks(members)])
        found[group.label] = (
            data.design.groups[group.label].labels,
            prior * sums,
            prior - prior**2 * precisions,
        )
    return found
