"""The terms of a formula."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from hmle.errors import InputError
from hmle.kriging.terms import term_at, term_factors
from hmle.models.formula import FormulaDesign
from hmle.models.formula.parsing import Factor
from hmle.plot.figures import literal, new_figure
from hmle.plot.spatial import draw_points, label_axes
from hmle.process import Process, posterior_of, schema_of
from hmle.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 3000  # of the data, at which the terms are drawn
_REACH = float(ndtri(0.975))
_MOST_LABELS = 25
_X_TICKS = 2  # of a map, which may be narrow and have six digits in each
_ACROSS, _PANEL = 3, (4.2, 3.2)


def terms(gp: Process) -> "Figure":
    """Draw each term of a model's formula, with its 95% interval; of several variables, for the first.

    A coefficient that varies in space is drawn at the data's sites.

    Parameters
    ----------
    gp : GaussianProcess
        A model that was fitted with a ``formula``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> X = np.random.default_rng(0).random((60, 2))
    >>> gp = hmle.GaussianProcess(formula="s(depth)", fixed={"variance": 0})
    >>> figure = terms(gp.fit(X, np.sin(9 * X[:, 0]) + X[:, 1], covariates={"depth": X[:, 0]}))
    """
    posterior = posterior_of(gp)
    data, design = posterior.data, posterior.data.design
    if design is None or not design.formula.columns:
        raise InputError("the model has no formula, so it has no terms to draw")
    rows = np.unique(np.linspace(0, data.n - 1, _ROWS).astype(int))
    covariates, labels = data.locations.covariates[rows], term_factors(posterior)
    groups = gp.group_effects_
    panels = [*(label for label in labels if label not in design.groups), *groups]
    across = min(len(panels), _ACROSS)
    down = -(-len(panels) // across)
    figure = new_figure(_PANEL[0] * across, _PANEL[1] * down)
    for number, label in enumerate(panels, 1):
        ax = figure.add_subplot(down, across, number, title=literal(label))
        if label in groups:
            table = groups[label].sort_values("mean")
            _draw_levels(ax, list(table.index), table["mean"].to_numpy(), table["std"].to_numpy())
            continue
        with serial_blas():
            mean, variance = (
                one[:: len(data.models)] for one in term_at(posterior, label, data.points[rows], covariates)
            )
        if label.startswith("field("):
            _draw_field(ax, gp, data.order[rows], mean, np.sqrt(variance))
        else:
            _draw_term(ax, design, list(labels[label]), covariates, mean, np.sqrt(variance))
    return figure


def _draw_term(
    ax: Any,
    design: FormulaDesign,
    factors: list[Factor],
    covariates: np.ndarray,
    mean: np.ndarray,
    std: np.ndarray,
) -> None:
    """Along its first number, with a line for each combination of its categories."""
    numbers = [factor for factor in factors if not design.is_category(factor)]
    names = [_level_names(design, factor, covariates) for factor in factors if design.is_category(factor)]
    classes = np.array([":".join(row) for row in zip(*names, strict=True)] if names else [""] * len(mean))
    if not numbers:
        labels, firsts = np.unique(classes, return_index=True)
        return _draw_levels(ax, labels.tolist(), mean[firsts], std[firsts])
    x = design.values(numbers[0], covariates)
    for label in np.unique(classes).tolist():
        own = np.flatnonzero(classes == label)
        own = own[np.argsort(x[own])]
        ax.plot(x[own], mean[own], "-" if len(numbers) == 1 else ".", label=literal(label))
        if len(numbers) == 1:
            ax.fill_between(x[own], (mean - _REACH * std)[own], (mean + _REACH * std)[own], alpha=0.25)
    ax.set_xlabel(literal(numbers[0].label))
    if names and len(set(classes)) <= _MOST_LABELS:
        ax.legend()


def _level_names(design: FormulaDesign, factor: Factor, covariates: np.ndarray) -> list[str]:
    levels = design.categories[factor.label]
    return [levels.labels[k] for k in levels.find(design.values(factor, covariates)[:, None])]


def _draw_levels(ax: Any, labels: list[str], mean: np.ndarray, std: np.ndarray) -> None:
    ax.errorbar(range(len(labels)), mean, _REACH * std, fmt="o", markersize=3)
    if len(labels) <= _MOST_LABELS:
        ax.set_xticks(range(len(labels)), labels, rotation=45, parse_math=False)
    else:
        ax.set_xlabel("levels")


def _draw_field(ax: Any, gp: Process, rows: np.ndarray, mean: np.ndarray, std: np.ndarray) -> None:
    """The colours span at least a typical interval, so that a change far below that looks like none."""
    model = schema_of(gp)
    sites = model.sites[rows][:, model.map_order]
    if sites.shape[1] == 1:
        ax.plot(sites[:, 0], mean, ".")
        return
    centre, reach = np.median(mean), _REACH * np.median(std)
    low, high = min(mean.min(), centre - reach), max(mean.max(), centre + reach)
    draw_points(ax, sites, mean, title=ax.get_title(), vmin=low, vmax=high)
    label_axes(ax, [model.coordinate_names[k] for k in model.map_order])
    ax.locator_params(axis="x", nbins=_X_TICKS)
