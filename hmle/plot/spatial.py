"""Maps of predictions and of their uncertainty."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmle.errors import InputError
from hmle.geometry.crs import is_geographic, reproject
from hmle.io.formats.base import Arrays
from hmle.maps.axes import Canvas, data_extent, grid_axes, layer_shape
from hmle.maps.canvas import make_canvas
from hmle.maps.cells import fill_canvas
from hmle.maps.columns import local_columns, predict_layers
from hmle.plot.figures import literal, new_figure
from hmle.process import Process, schema_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = {"mean": ("Prediction", "viridis"), "std": ("Standard deviation", "magma")}
_PANELS |= {"variance": ("Variance of the field", "cividis"), "nugget": ("Nugget", "cividis")}
_MOST_MARKED = 3000
_MOST_PIXELS = 1000


def maps(
    gp: Process,
    shape: Sequence[int] | None = None,
    *,
    extent: ArrayLike | None = None,
    time: Any = None,
) -> "Figure":
    """Draw a model's prediction and its standard deviation, with a row for each of several variables.

    Parameters
    ----------
    gp : GaussianProcess
        A fitted model without covariates. In 3-D the middle level is drawn, and in 1-D a curve with a band.
    shape : sequence of int, optional
        Cells along each coordinate, x first; 200 each by default.
    extent : sequence of float, optional
        (xmin, xmax, ymin, ymax); by default the data's.
    time : number or date, optional
        When, for a model with times.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> data = hmle.datasets.make_design("G13", n=200)
    >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
    >>> figure = maps(gp, (40, 40))
    """
    shape = (200, 200, 1)[: schema_of(gp).sites.shape[1]] if shape is None else shape
    canvas = make_canvas(gp, shape, extent, times=time)
    return grid_figure(gp, predict_layers(gp, canvas), canvas)


def local_variance(
    gp: Process, shape: Sequence[int] | None = None, *, extent: ArrayLike | None = None
) -> "Figure":
    """Draw the variance of the field, and the nugget, of a model with ``varying=``.

    Parameters
    ----------
    gp, shape, extent
        As for `maps`, but the model may have covariates or times.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> data = hmle.datasets.make_design("G13", n=200)
    >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
    >>> figure = local_variance(gp, (40, 40))
    """
    model = schema_of(gp)
    order, sites = model.map_order, model.sites
    shape, names = (
        (200, 200, 1)[: len(order)] if shape is None else shape,
        [model.coordinate_names[k] for k in order],
    )
    box = data_extent(sites[:, order], gp.metric_) if extent is None else extent
    canvas = Canvas(grid_axes(shape, box, names, gp.metric_ == "sphere"))
    return grid_figure(gp, fill_canvas(gp, canvas, partial(local_columns, gp)), canvas)


def grid_figure(gp: Process, layers: Arrays, canvas: Canvas) -> "Figure":
    """The figure of `maps` for layers that are already computed."""
    if len(layer_shape(canvas)) > len(canvas.axes):  # of several times, the last
        layers = {name: layer[-1] for name, layer in layers.items()}
    rising = tuple(slice(None, None, 1 if axis[0] <= axis[-1] else -1) for axis in canvas.axes.values())
    axes = {name: axis[order] for (name, axis), order in zip(canvas.axes.items(), rising, strict=True)}
    layers = {name: layer[rising] for name, layer in layers.items()}
    if len(axes) == 1:
        return _curve(gp, layers, *axes.values())
    *levels, y, x = axes.values()
    level = tuple(len(z) // 2 for z in levels)
    note = f" at {literal(next(iter(axes)))} = {levels[0][level]:.4g}" if levels else ""
    note += "" if canvas.times is None else f" at {pd.Index(canvas.times).astype(str)[-1]}"
    figure, panels = _panels(gp, layers, np.ptp(x), np.ptp(y))
    for name, ax, style in panels:
        _draw_image(ax, layers[name][level], x, y, title=style["title"] + note, cmap=style["cmap"])
        label_axes(ax, list(axes)[::-1])
    model = schema_of(gp)
    sites = reproject(model.sites[:, model.map_order], canvas.crs and model.working_crs, canvas.crs)
    if len(sites) <= _MOST_MARKED and len(axes) == 2:
        degrees = is_geographic(canvas.crs) if canvas.crs else gp.metric_ == "sphere"
        east = x[0] + (sites[:, 0] - x[0]) % 360 if degrees else sites[:, 0]
        measured = ~np.isnan(gp.y_train_.reshape(len(sites), -1)).T
        for (_, ax, _), own in zip(panels[:: len(panels) // len(measured)], measured, strict=True):
            ax.plot(east[own], sites[own, 1], "k.", markersize=1.5, scalex=False, scaley=False)
    return figure


def sites_figure(gp: Process, columns: Arrays, X: np.ndarray) -> "Figure":
    """Predictions at scattered sites; in 3-D, seen from above."""
    if not len(X):
        raise InputError("there are no sites to draw")
    if X.shape[1] == 1:
        order = np.argsort(X[:, 0])
        return _curve(gp, {name: column[order] for name, column in columns.items()}, X[order, 0])
    model = schema_of(gp)
    X = X[:, model.map_order]
    names = [model.coordinate_names[k] for k in model.map_order]
    figure, panels = _panels(gp, columns, *np.ptp(X[:, :2], axis=0))
    for name, ax, style in panels:
        draw_points(ax, X, columns[name], **style)
        label_axes(ax, names)
    return figure


def terrain_figure(layers: Arrays, axes: Arrays, X: np.ndarray, heights: np.ndarray) -> "Figure":
    """Sampled heights in m on axes in km, their kriging in shaded relief, and the true terrain."""
    from matplotlib import colormaps
    from matplotlib.colors import LightSource, ListedColormap, Normalize

    y, x = axes.values()
    figure = new_figure(9.6, 8.2)
    samples, kriged, doubt, truth = panels = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    land = ListedColormap(colormaps["gist_earth"](np.linspace(0.25, 0.98, 256)))
    colours: dict[str, Any] = {"cmap": land, "norm": Normalize(layers["truth"].min(), layers["truth"].max())}
    draw_points(samples, X, heights, title=f"{len(X):,} scattered heights (m)", **colours)
    steps: dict[str, Any] = {"dx": 1000 * (x[1] - x[0]), "dy": 1000 * (y[0] - y[1])}
    for ax, name, title in ((kriged, "mean", "Kriged by hmle (m)"), (truth, "truth", "True terrain (m)")):
        relief = LightSource().shade(layers[name], blend_mode="soft", vert_exag=2, **steps, **colours)
        _draw_image(ax, relief, x, y, title=title, **colours)
    _draw_image(doubt, layers["std"], x, y, title="Standard deviation (m)", cmap="magma")
    for ax in panels:
        ax.set(xlabel="km east", ylabel="km north")
        ax.label_outer()
    return figure


def _draw_image(
    ax: Any, layer: np.ndarray, x: np.ndarray, y: np.ndarray, *, title: str, **style: Any
) -> None:
    """A layer whose cells have these centres, with its colour bar."""
    edges = []
    for centres in (x, y):
        half = np.ptp(centres) / (2 * len(centres) - 2) if len(centres) > 1 else 0.5
        edges += [centres[0] - half, centres[-1] + half]
    thinned = layer[:: len(y) // _MOST_PIXELS + 1, :: len(x) // _MOST_PIXELS + 1]
    _finish(ax, ax.imshow(thinned, origin="lower", extent=edges, **style), title)


def draw_points(ax: Any, X: np.ndarray, values: np.ndarray, *, title: str, **style: Any) -> None:
    """Values as coloured dots, with their colour bar."""
    size = np.clip(30_000 / len(X), 0.6, 40)
    _finish(ax, ax.scatter(X[:, 0], X[:, 1], size, values, linewidths=0, rasterized=True, **style), title)


def label_axes(ax: Any, names: Sequence[str]) -> None:
    ax.set(**dict(zip(("xlabel", "ylabel"), map(literal, names), strict=False)))


def _finish(ax: Any, artist: Any, title: str) -> None:
    # True to scale, unless that would leave a sliver.
    shape = abs(np.diff(ax.get_ylim()) / np.diff(ax.get_xlim())).item()
    ax.set(title=title, aspect="equal" if 0.2 < shape < 5 else "auto")
    ax.locator_params(nbins=5)
    bar = ax.figure.colorbar(artist, cax=ax.inset_axes([1.03, 0, 0.04, 1]))
    bar.formatter.set_useOffset(False)


def _styles(gp: Process, results: Arrays) -> list[dict[str, dict[str, str]]]:
    """For each variable, the title and colours of its layers."""
    names = [(f"{name}_", f"{literal(name)}: ") for name in gp.variables_] or [("", "")]
    return [
        {
            start + key: {"title": label + title, "cmap": cmap}
            for key, (title, cmap) in _PANELS.items()
            if start + key in results
        }
        for start, label in names
    ]


def _panels(
    gp: Process, results: Arrays, width: float, height: float
) -> tuple["Figure", list[tuple[str, Any, Any]]]:
    """A row of panels for each variable: each layer's name, axes and style."""
    styles, high = _styles(gp, results), 0.9 + 4 * np.clip(height / width if width else 1, 0.35, 1.3)
    figure = new_figure(5.4 * len(styles[0]), high * len(styles))
    panels = iter(figure.subplots(len(styles), len(styles[0]), squeeze=False).flat)
    return figure, [(name, next(panels), style) for row in styles for name, style in row.items()]


def _curve(gp: Process, results: Arrays, x: np.ndarray) -> "Figure":
    model = schema_of(gp)
    styles, values = _styles(gp, results), gp.y_train_.reshape(len(gp.y_train_), -1).T
    figure, names = new_figure(9, 4 * len(styles)), gp.variables_ or [gp.metadata_.get("value", "value")]
    for ax, layers, data, name in zip(
        figure.subplots(len(styles), squeeze=False).flat, styles, values, names, strict=True
    ):
        if not any(layer.endswith("mean") for layer in layers):
            ax.plot(
                x,
                np.transpose([results[layer] for layer in layers]),
                label=[one["title"] for one in layers.values()],
            )
            ax.legend()
            continue
        mean, *stds = (results[layer] for layer in layers if layer.endswith(("mean", "std")))
        for std in stds:
            ax.fill_between(x, mean - 2 * std, mean + 2 * std, alpha=0.25, label="± 2 standard deviations")
        ax.plot(x, mean, label="prediction")
        ax.plot(model.sites[:, 0], data, "k.", markersize=3, label="data", scalex=False, rasterized=True)
        ax.set(ylabel=literal(name))
        label_axes(ax, model.coordinate_names)
        ax.legend()
    return figure
