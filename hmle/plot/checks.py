"""Checks of a fitted Gaussian process."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hmle.plot.figures import axes_or_new, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DROP_AT_95 = 1.9207  # half the 95% point of χ² with one degree of freedom


def variogram(gp: Any, *, ax: Any = None) -> "Figure":
    """Draw the empirical variogram of the residuals from the trend, with the fitted model's."""
    ax, found = axes_or_new(ax), gp.variogram()
    sizes = 10 + 50 * found.count / found.count.max(initial=1)
    ax.scatter(found.distance, found.semivariance, sizes, "k", label="data (larger: more pairs)")
    ax.plot([0, *found.distance], [gp.covariance_.nugget, *found.model], label="fitted model")
    ax.set(xlabel="distance", ylabel="semivariance", title="Variogram", xlim=(0, None), ylim=(0, None))
    ax.legend(loc="lower right")
    return ax.figure


def leave_one_out(gp: Any, *, axes: Sequence[Any] | None = None) -> "Figure":
    """Draw each value against its prediction from the others, and a Q–Q plot of the standardised errors."""
    from scipy.special import ndtri

    agreement, quantiles = new_figure(10, 4.2).subplots(1, 2) if axes is None else axes
    mean, std = gp.leave_one_out()
    errors = gp.y_train_ - mean
    if gp.transform_ is None:
        scores = np.sort(errors / std)
    else:  # errors are normal only on the Gaussian scale
        centre, spread = gp.leave_one_out(gaussian=True)
        scores = np.sort((gp.transform_.inverse(gp.y_train_) - centre) / spread)
    dots = {"s": np.clip(3000 / len(mean), 1, 14), "linewidths": 0, "rasterized": True}
    agreement.scatter(mean, gp.y_train_, **dots)
    agreement.set(xlabel="predicted from the others", ylabel="observed")
    agreement.set_title(f"Leave-one-out RMSE {np.sqrt(np.mean(errors**2)):.3g}")
    quantiles.scatter(ndtri((np.arange(len(scores)) + 0.5) / len(scores)), scores, **dots)
    quantiles.set(xlabel="normal quantile", ylabel="error / standard deviation")
    quantiles.set_title(f"{np.mean(np.abs(scores) < 1.96):.1%} within ±1.96 standard deviations")
    for ax in (agreement, quantiles):
        ends = ax.get_xlim()
        ax.plot(ends, ends, color="0.4", linewidth=1, scalex=False, scaley=False)
    return agreement.figure


def profile_likelihood(gp: Any, name: str, *, ax: Any = None) -> "Figure":
    """Draw a parameter's profile likelihood. The values above the dashed line are its 95% interval."""
    ax = axes_or_new(ax)
    _draw_profile(ax, gp, name, gp.profile_likelihood(name))
    return ax.figure


def diagnostics(gp: Any, *, profiles: Sequence[str] = ()) -> "Figure":
    """Draw the variogram, the leave-one-out checks and the profiles of these parameters in one figure."""
    names = [profiles] if isinstance(profiles, str) else profiles
    return checks_figure(gp, {name: gp.profile_likelihood(name) for name in names})


def checks_figure(gp: Any, profiles: Mapping[str, Any]) -> "Figure":
    """The figure of `diagnostics` for profiles that are already computed."""
    count = 3 + len(profiles)
    columns = 2 if count == 4 else 3
    rows = -(-count // columns)
    figure = new_figure(4.5 * columns, 3.9 * rows)
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    variogram(gp, ax=panels[0])
    leave_one_out(gp, axes=panels[1:3])
    for ax, (name, profile) in zip(panels[3:], profiles.items(), strict=True):
        _draw_profile(ax, gp, name, profile)
    return figure


def _draw_profile(ax: Any, gp: Any, name: str, profile: Any) -> None:
    ax.plot(profile.values, profile.log_likelihood - gp.log_likelihood_, "o-")
    ax.axhline(-_DROP_AT_95, color="0.4", linestyle="--", linewidth=1, label="95% level")
    ax.set(xlabel=name, ylabel="log-likelihood less its maximum", title=f"Profile of {name}")
    ax.legend(loc="lower center")
