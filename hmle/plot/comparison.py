"""The picture of a comparison of methods."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hmle.plot.figures import literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def comparison(rows: Sequence[Mapping[str, Any]]) -> "Figure":
    """Draw bars of test error and time.

    Parameters
    ----------
    rows : list of dict
        From `hmle.baselines.compare`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> data = hmle.datasets.make_design("G5", n=200)
    >>> figure = comparison(hmle.baselines.compare({"knn": hmle.baselines.NearestNeighbors()}, *data[:4]))
    """
    figure = new_figure(10, 1.2 + 0.5 * len(rows))
    names = [literal(": ".join(row[key] for key in ("variable", "method") if key in row)) for row in rows]
    keys = (
        {"brier": "Brier's score", "log_loss": "log loss"}
        if "brier" in rows[0]
        else {"rmse": "RMSE", "mae": "MAE"}
    )
    panels = {
        **{
            f"test {label}": [min(row[key], 1e3) if key == "log_loss" else row[key] for row in rows]
            for key, label in keys.items()
        },
        "seconds to fit and predict": [row["fit_seconds"] + row["predict_seconds"] for row in rows],
    }
    for ax, (label, values) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        bars = ax.barh(names, values, color=["C0" if value == min(values) else "0.7" for value in values])
        ax.bar_label(bars, fmt="%.3g", padding=3)
        ax.set(xlabel=label, xmargin=0.25, ylim=(len(rows) - 0.5, -0.5))
    return figure
