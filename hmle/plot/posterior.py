"""The posterior of a model's parameters, beside their priors."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hmle.errors import InputError
from hmle.inference.sill_chart import make_chart
from hmle.plot.figures import literal, new_figure
from hmle.process import Process, posterior_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ACROSS, _PANEL = 3, (4.2, 3.0)
_SHOWN = (0.002, 0.998)  # quantiles of the draws
_BINS, _MARGIN = 40, 0.3  # the latter of their span, on each side


def posterior(gp: Process) -> "Figure":
    """Draw the posterior of each parameter beside its prior.

    Where they look alike, the data have said little.

    Parameters
    ----------
    gp : GaussianProcess
        A model that was fitted by ``method="bayes"``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> data = hmle.datasets.make_design("G13", n=30)
    >>> gp = hmle.GaussianProcess(method="bayes", fixed={"nu": 1.5, "nugget": 0.3}).fit(data.X, data.y)
    >>> figure = posterior(gp)
    """
    fitted = posterior_of(gp)
    if fitted.fit.ensemble is None:
        raise InputError("the model has no posterior of its parameters; fit it with method='bayes'")
    from hmle.inference.bayes.prior import Prior

    chart, draws = make_chart(fitted.model), fitted.fit.ensemble.draws
    point = chart.coordinates(chart.relative(fitted.report.estimates))
    priors = Prior(chart, point, fitted.problem.options["priors"] or {}).marginals()
    across = min(len(priors), _ACROSS)
    down = -(-len(priors) // across)
    figure = new_figure(_PANEL[0] * across, _PANEL[1] * down)
    for number, (name, prior) in enumerate(priors.items(), 1):
        ax, declared = (
            figure.add_subplot(down, across, number, xlabel=literal(name), yticks=[]),
            fitted.parameters.declared(name),
        )
        is_positive = declared.link == "log" or (declared.unit == "variance" and draws[name].min() > 0)
        _draw(ax, draws[name], prior, "log" if is_positive else "linear")
    figure.axes[0].legend()
    return figure


def _draw(ax: Any, draws: np.ndarray, prior: Any, scale: str) -> None:
    """Densities are along the axis as it is drawn."""
    forward, back = (np.log, np.exp) if scale == "log" else (np.positive, np.positive)
    low, high = np.quantile(forward(draws), _SHOWN)
    heights, edges = np.histogram(forward(draws), _BINS, (low, high), density=True)
    ax.stairs(heights, back(edges), fill=True, alpha=0.5, label="posterior")
    ax.set_xscale(scale)
    if prior is not None:
        x = back(np.linspace(low - _MARGIN * (high - low), high + _MARGIN * (high - low), 5 * _BINS))
        with np.errstate(all="ignore"):
            ax.plot(x, np.exp(prior.logpdf(x)) * (x if scale == "log" else 1), "k", label="prior")
