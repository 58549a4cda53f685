"""Checks of a fitted Gaussian process."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hmle.kriging.self_checks import left_out_values, normal_scores
from hmle.plot.figures import axes_or_new, literal, new_figure
from hmle.process import Process, posterior_of
from hmle.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_DROP_AT_95 = 1.9207  # half the 95% point of χ² with one degree of freedom


def variogram(gp: Process, *, ax: Any = None) -> "Figure":
    """Draw the empirical variogram of the residuals from the trend, with the fitted model's.

    With times, each of five time lags has its own colour.

    Parameters
    ----------
    gp : GaussianProcess
    ax : matplotlib Axes, optional
        With p variables, p × p axes, for a triangle of panels with the cross-variograms.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> data = hmle.datasets.make_design("G13", n=200)
    >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
    >>> figure = variogram(gp)
    """
    found, names, nugget = gp.variogram(), gp.variables_, gp.covariance_.nugget
    if not names:
        ax = axes_or_new(ax)
        _draw_variogram(ax, found, nugget, "Variogram")
        ax.legend(loc="lower right")
        return ax.figure
    p = len(names)
    panels = (
        new_figure(3.6 * p, 2.9 * p).subplots(p, p, squeeze=False) if ax is None else np.reshape(ax, (p, p))
    )
    for (a, b), panel in np.ndenumerate(panels):
        title = literal(names[a] if a == b else f"{names[b]} × {names[a]}")
        _draw_variogram(
            panel, (found.distance, *(part[:, a, b] for part in found[1:4]), *found[4:]), nugget[a, b], title
        )
        panel.set_visible(a >= b)
    panels[0, 0].legend(loc="lower right")
    return panels[0, 0].figure


def _draw_variogram(ax: Any, curve: Sequence[np.ndarray], nugget: float, title: str) -> None:
    distance, halves, count, model, *lags = curve
    sizes = 10 + 50 * count / count.max(initial=1)
    for k, lag in enumerate(np.unique(lags)):
        own = lags[0] == lag
        ax.scatter(distance[own], halves[own], sizes[own] / 2, f"C{k}")
        ax.plot(distance[own], model[own], f"C{k}", label=f"time lag {lag:.3g}")
    if not lags:
        ax.scatter(distance, halves, sizes, "k", label="data (larger: more pairs)")
        ax.plot([0, *distance], [nugget, *model], label="fitted model")
    ax.update_datalim([(0, 0)])
    ax.autoscale_view()
    ax.set(xlabel="distance", ylabel="semivariance", title=title, xlim=(0, None))
    if not (halves < 0).any() and not (model < 0).any():
        ax.set_ylim(0, None)


def leave_one_out(gp: Process, *, axes: Sequence[Any] | None = None) -> "Figure":
    """Draw each value against its prediction from the others, and a Q–Q plot of the standardised errors.

    Parameters
    ----------
    gp : GaussianProcess
    axes : sequence of matplotlib Axes, optional
        Two for each variable.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> data = hmle.datasets.make_design("G13", n=200)
    >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
    >>> figure = leave_one_out(gp)
    """
    p = len(gp.variables_) or 1
    panels = np.reshape(new_figure(10, 4.2 * p).subplots(p, 2) if axes is None else axes, (p, 2))
    with serial_blas():
        mean = left_out_values(posterior_of(gp), None)[0]
        scores = normal_scores(posterior_of(gp))
    columns = (np.reshape(table, (-1, p)).T for table in (gp.y_train_, mean, scores))
    for name, pair, values, means, own in zip(gp.variables_ or [""], panels, *columns, strict=True):
        known = ~np.isnan(values)
        _draw_errors(pair[0], pair[1], literal(name), values[known], means[known], np.sort(own[known]))
    return panels[0, 0].figure


def _draw_errors(
    agreement: Any, quantiles: Any, name: str, values: np.ndarray, mean: np.ndarray, scores: np.ndarray
) -> None:
    from scipy.special import ndtri

    dots = {"s": np.clip(3000 / len(mean), 1, 14), "linewidths": 0, "rasterized": True}
    agreement.scatter(mean, values, **dots)
    agreement.set(xlabel="predicted from the others", ylabel=f"observed {name}".strip())
    agreement.set_title(f"Leave-one-out RMSE {np.sqrt(np.mean((values - mean) ** 2)):.3g}")
    quantiles.scatter(ndtri((np.arange(len(scores)) + 0.5) / len(scores)), scores, **dots)
    quantiles.set(xlabel="normal quantile", ylabel="error / standard deviation")
    quantiles.set_title(f"{np.mean(np.abs(scores) < 1.96):.1%} within ±1.96 standard deviations")
    for ax in (agreement, quantiles):
        ends = ax.get_xlim()
        ax.plot(ends, ends, color="0.4", linewidth=1, scalex=False, scaley=False)


def profile_likelihood(gp: Process, name: str, *, ax: Any = None) -> "Figure":
    """Draw a parameter's profile likelihood. The values above the dashed line are its 95% interval.

    Parameters
    ----------
    gp : GaussianProcess
    name : str
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> data = hmle.datasets.make_design("G13", n=200)
    >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
    >>> figure = profile_likelihood(gp, "nugget")
    """
    ax = axes_or_new(ax)
    _draw_profile(ax, gp, name, gp.profile_likelihood(name))
    return ax.figure


def diagnostics(gp: Process, *, profiles: Sequence[str] = ()) -> "Figure":
    """Draw the variogram, the leave-one-out checks and any profiles in one figure.

    Parameters
    ----------
    gp : GaussianProcess
    profiles : sequence of str
        The parameters whose profile likelihoods to add.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> data = hmle.datasets.make_design("G13", n=200)
    >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
    >>> figure = diagnostics(gp)
    """
    names = [profiles] if isinstance(profiles, str) else profiles
    return checks_figure(gp, {name: gp.profile_likelihood(name) for name in names})


def checks_figure(gp: Process, profiles: Mapping[str, Any]) -> "Figure":
    """The figure of `diagnostics` for profiles that are already computed."""
    p = len(gp.variables_) or 1
    count = p * p + 2 * p + len(profiles)
    columns = max(p, 2) if p > 1 or count == 4 else 3
    rows = -(-count // columns)
    figure = new_figure(4.5 * columns, 3.9 * rows)
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    variogram(gp, ax=panels[: p * p] if gp.variables_ else panels[0])
    leave_one_out(gp, axes=panels[p * p : p * p + 2 * p])
    for ax, (name, profile) in zip(panels[p * p + 2 * p :], profiles.items(), strict=True):
        _draw_profile(ax, gp, name, profile)
    return figure


def _draw_profile(ax: Any, gp: Process, name: str, profile: Any) -> None:
    ax.plot(profile.values, profile.log_likelihood - gp.log_likelihood_, "o-")
    ax.axhline(-_DROP_AT_95, color="0.4", linestyle="--", linewidth=1, label="95% level")
    ax.set(xlabel=name, ylabel="log-likelihood less its maximum", title=f"Profile of {name}")
    ax.legend(loc="lower center")
