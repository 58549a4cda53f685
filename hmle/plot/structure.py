"""The block structure of an H-matrix or of its factor."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hmle.errors import InputError
from hmle.plot.figures import axes_or_new

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hmle.hmatrix import HMatrix
    from hmle.solvers import Factorization

_DENSE = "#c0504d"
_SMALLEST_LABELLED = 1 / 36  # of the matrix's side


def blocks(H: "HMatrix | Factorization", *, ax: Any = None) -> "Figure":
    """Draw an H-matrix: dense blocks in red, and the others coloured and labelled by their rank.

    Parameters
    ----------
    H : HMatrix or Factorization
        A factorisation, from `HMatrix.ldl` or ``solver="hmatrix"``, shows its lower triangular factor.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> figure = blocks(hmle.HMatrix(hmle.datasets.competition_sites(300), hmle.Matern()))
    """
    from matplotlib.collections import PolyCollection
    from matplotlib.ticker import MaxNLocator

    if not (hasattr(H, "blocks") and hasattr(H, "shape")):
        raise InputError(
            f"blocks draws an HMatrix, or a factorisation with solver='hmatrix', not a {type(H).__name__}"
        )
    ax, tiles = axes_or_new(ax, 7, 6), H.blocks
    top, bottom, left, right = np.array([(r.start, r.stop, c.start, c.stop) for r, c, _ in tiles]).T
    corners = np.array([[left, top], [right, top], [right, bottom], [left, bottom]]).transpose(2, 0, 1)
    ranks = np.array([-1 if tile.rank is None else tile.rank for tile in tiles])
    sides = np.minimum((bottom - top) / H.shape[0], (right - left) / H.shape[1])
    style: dict[str, Any] = {"edgecolors": "0.25", "linewidths": np.minimum(20 * sides, 0.5)}
    squares = PolyCollection(list(corners), array=ranks, cmap="GnBu", clim=(0, max(ranks.max(), 1)), **style)
    squares.set_cmap(squares.get_cmap().with_extremes(under=_DENSE))
    ax.add_collection(squares)
    for i in np.flatnonzero((ranks >= 0) & (sides >= _SMALLEST_LABELLED)):
        colour = "white" if ranks[i] > 0.65 * ranks.max() else "black"
        ax.text(*corners[i].mean(axis=0), ranks[i], ha="center", va="center", fontsize=6, color=colour)
    share = H.nbytes / (8 * H.shape[0] * H.shape[1])
    ax.set(xlim=(0, H.shape[1]), ylim=(H.shape[0], 0), box_aspect=1)
    ax.set_title(f"{H.nbytes / 1e6:,.1f} MB, {share:.1%} of the dense matrix")
    ax.figure.colorbar(squares, ax=ax, label="rank (red: dense)", shrink=0.8, ticks=MaxNLocator(integer=True))
    return ax.figure
