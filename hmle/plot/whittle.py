"""The diagnostic and the model figure of a Whittle fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hmle.plot.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hmle.covariance import Matern, Structure
    from hmle.geometry.grid import Lattice
    from hmle.whittle import WhittleFit

_SYMBOLS = {"nu": "ν", "rho": "ρ"}
_FRACTIONS = (0.25, 0.5, 0.75, 0.95)


def whittle_diagnostics(fit: "WhittleFit", *, test: bool = True) -> "Figure":
    """Draw the residuals X = I/S̄ against their law and over k, beside the spectrum and the periodogram.

    Parameters
    ----------
    fit : WhittleFit
        A 3-D grid is shown by its plane k_z = 0.
    test : bool
        Give the residual test in the title.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> z = hmle.whittle.simulate((24, 24), hmle.Matern(1.0, 1.0, 1.0), random_state=0)
    >>> fit = hmle.whittle.fit(z)
    >>> figure = whittle_diagnostics(fit, test=False)
    """
    figure = new_figure(12.5, 7.4)
    (histogram, quantiles, rings), maps = figure.subplots(2, 3)
    residuals, spectrum, periodogram = fit.residuals, fit.spectrum, fit.periodogram
    used = ~np.isnan(residuals)
    _draw_law(histogram, quantiles, residuals[used])
    lengths = np.sqrt(sum(k**2 for k in np.ix_(*fit.wavenumbers)))
    _draw_rings(rings, lengths[used], periodogram[used], spectrum[used])
    draw = _draw_lines if residuals.ndim == 1 else _draw_maps
    draw(maps, fit, residuals, spectrum, periodogram)
    title = _describe(fit.covariance)
    if test:
        title += f"      $s^2_X$ = {fit.test.statistic:.3f}, p = {fit.test.p_value:.2g}"
    figure.suptitle(title)
    return figure


def whittle_model(model: "WhittleFit | Structure", *, random_state: Any = 0) -> "Figure":
    """Draw a model's spectrum with its k_α, its correlation with πρ, and a realisation.

    The curves of an anisotropic model hold along its major or first axis. Only a Matérn has the first panel;
    other families mark the practical range.

    Parameters
    ----------
    model : WhittleFit or Structure
        A fit is simulated on its own grid, and a structure on a square.
    random_state : int or numpy.random.Generator

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = whittle_model(hmle.Matern(1.0, 2.0, 1.0))
    """
    from hmle.covariance import Matern, Structure
    from hmle.geometry.grid import Lattice
    from hmle.runtime.threads import serial_blas
    from hmle.whittle.embedding import Sampler, draw_fields

    if isinstance(model, Structure):
        d = len(model.length_scale) if isinstance(model.length_scale, tuple) else 2
        spacing = np.sqrt(2) * model.decay * np.max(model.length_scale) / (6 * np.pi)
        cov, lattice = model, Lattice.regular((128 if d < 3 else 48,) * d, spacing)
    else:
        cov, lattice = model.covariance, model.grid.lattice
    figure = new_figure(13, 4.2)
    along = cov.unit.replace(length_scale=np.ravel(cov.length_scale)[0])
    *spectrum, correlation, picture = figure.subplots(1, 2 + isinstance(along, Matern))
    label, mark = "practical range", along.practical_range
    if isinstance(along, Matern):
        _draw_spectrum(spectrum[0], along, lattice.ndim)
        label, mark = "πρ", np.pi * along.rho
    distances = np.linspace(0, 3 * mark, 400)
    correlation.plot(distances, along(distances))
    _mark(correlation, mark, f"{label} = {mark:.3g}")
    correlation.set(title="Correlation", xlabel="distance", xlim=(0, distances[-1]), ylim=(0, 1.02))
    with serial_blas():
        field = draw_fields(Sampler(lattice, cov), None, random_state)
    if lattice.ndim == 1:
        picture.plot(lattice.coordinates()[0], field, linewidth=0.7)
    else:
        x, y, plane = _plane(lattice, lattice.coordinates(), field)
        figure.colorbar(_image(picture, x, y, plane), shrink=0.85)
        picture.set(ylabel="y")
    picture.set(title="A realisation", xlabel="x")
    figure.suptitle(_describe(cov))
    return figure


def _describe(cov: "Structure") -> str:
    values = {"σ²": cov.variance} | {
        _SYMBOLS.get(k, k): getattr(cov, k) for k in (*cov.shape_parameters, *cov.lengths[2:])
    }
    values |= {"ℓ": cov.length_scale}
    values |= {"nugget": cov.nugget} if cov.nugget else {}
    values |= {"angle": cov.angle, "ratio": cov.ratio} if cov.ratio != 1 else {}
    return ",  ".join(
        f"{name} = {' / '.join(f'{v:.4g}' for v in np.ravel(value))}" for name, value in values.items()
    )


def _draw_law(histogram: Any, quantiles: Any, residuals: np.ndarray) -> None:
    edges = np.linspace(0, 6, 37)
    weights = np.full(len(residuals), 1 / (len(residuals) * edges[1]))
    histogram.hist(residuals, edges, weights=weights, color="0.75")
    histogram.plot(edges, np.exp(-edges), color="C3", label=r"$\chi^2_2/2$")
    histogram.set(title="Residuals", xlabel="X", ylabel="density", xlim=(0, 6))
    histogram.legend()
    # Evenly along the axis, which keeps every point of the tail.
    ranks = len(residuals) - np.unique(np.geomspace(1, len(residuals), 300).round().astype(int))
    quantiles.plot(-np.log1p(-(ranks + 0.5) / len(residuals)), np.sort(residuals)[ranks], ".", markersize=4)
    quantiles.axline((0, 0), slope=1, color="C3", linewidth=1)
    quantiles.set(title="Q–Q plot", xlabel=r"quantile of $\chi^2_2/2$", ylabel="quantile of X")


def _draw_rings(ax: Any, k: np.ndarray, periodogram: np.ndarray, spectrum: np.ndarray) -> None:
    edges = np.geomspace(k[k > 0].min() * 0.999, k.max() * 1.001, 41)
    counts = np.histogram(k, edges)[0]
    centres, observed, fitted = (
        np.bincount(np.digitize(k, edges), values, len(edges))[1:][counts > 0] / counts[counts > 0]
        for values in (k, periodogram, spectrum)
    )
    ax.loglog(centres, observed, ".", label="I")
    ax.loglog(centres, fitted, color="C3", label=r"$\bar S$")
    ax.set(title="Means over rings", xlabel="‖k‖ (radians per unit)")
    ax.legend()


def _draw_lines(
    axes: Any, fit: "WhittleFit", residuals: np.ndarray, spectrum: np.ndarray, periodogram: np.ndarray
) -> None:
    half = slice(1, len(residuals) // 2 + 1)
    k = np.abs(fit.wavenumbers[0][half])
    axes[0].plot(k, residuals[half], ".", markersize=2)
    axes[2].loglog(k, periodogram[half], ".", markersize=2)
    for ax in axes[1:]:
        ax.loglog(k, spectrum[half], color="C3")
    for ax, title in zip(axes, ("X(k)", r"$\bar S(k)$", r"I(k), with $\bar S$"), strict=True):
        ax.set(title=title, xlabel="k")


def _draw_maps(
    axes: Any, fit: "WhittleFit", residuals: np.ndarray, spectrum: np.ndarray, periodogram: np.ndarray
) -> None:
    from matplotlib.colors import LogNorm

    lattice, k = fit.grid.lattice, fit.wavenumbers
    x, y, fitted = _plane(lattice, k, spectrum)
    low, high = np.nanmin(spectrum), np.nanmax(spectrum)
    shared = {"norm": LogNorm(low / 3, high * 3)}
    for ax, values, title, style in (
        (axes[0], residuals, "X(k)", {"vmin": 0, "vmax": 4, "cmap": "magma_r"}),
        (axes[1], spectrum, r"$\bar S(k)$", shared),
        (axes[2], periodogram, r"I(k), with the contours of $\bar S$", shared),
    ):
        ax.figure.colorbar(_image(ax, x, y, _plane(lattice, k, values)[2], **style), shrink=0.85)
        ax.set(title=title, xlabel="$k_x$", ylabel="$k_y$", facecolor="0.85")
    if min(fitted.shape) > 1 and high > 1.01 * low:
        axes[2].contour(x, y, fitted, np.geomspace(low, high, 8)[1:-1], colors="white", linewidths=0.7)


def _plane(lattice: "Lattice", along: list[np.ndarray], values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Rising x and y, and the values at the first z as rows of constant y."""
    axes = np.argsort(lattice.columns)
    x, y = along[axes[0]], along[axes[1]]
    plane = values.transpose(axes).reshape(len(x), len(y), -1)[:, :, 0].T
    return np.sort(x), np.sort(y), plane[np.ix_(np.argsort(y), np.argsort(x))]


def _image(ax: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    extent = []
    for centres in (x, y):
        margin = np.ptp(centres) / (2 * len(centres) - 2) if len(centres) > 1 else 0.5
        extent += [centres[0] - margin, centres[-1] + margin]
    return ax.imshow(values, origin="lower", extent=extent, **style)


def _draw_spectrum(ax: Any, cov: "Matern", d: int) -> None:
    from hmle.whittle import power_wavenumber

    marks = power_wavenumber(cov, _FRACTIONS, d)
    k = np.geomspace(
        min(marks[0], 1 / cov.length_scale) / 10, min(3 * marks[-1], 1e4 / cov.length_scale), 400
    )
    ax.semilogx(k, cov.spectral_density(k, d) / cov.spectral_density(0, d))
    for fraction, mark in zip(_FRACTIONS, marks, strict=True):
        if mark < k[-1]:
            _mark(ax, mark, f"{fraction:.0%}: λ = {2 * np.pi / mark:.3g}")
    ax.set(
        title=r"S(k)/S(0), with the $k_\alpha$",
        xlabel="k (radians per unit)",
        xlim=k[[0, -1]],
        ylim=(0, 1.02),
    )


def _mark(ax: Any, place: float, label: str) -> None:
    ax.axvline(place, color="0.5", linewidth=0.8, linestyle="--")
    ax.annotate(label, (place, 1), (3, 0), textcoords="offset points", rotation=90, va="top", fontsize=9)
