"""Figures that leave pyplot's state alone, and saving them."""

import io
from typing import TYPE_CHECKING, Any

from hmle.runtime.files import PathLike, atomic_path, output_format

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def new_figure(width: float, height: float) -> "Figure":
    """A figure of this size in inches, which needs no display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Any, width: float = 5.5, height: float = 4.2) -> Any:
    """The caller's axes, or those of a new figure."""
    return new_figure(width, height).subplots() if ax is None else ax


def check_picture(path: PathLike | None) -> None:
    """Refuse a file name that does not end as a picture's does."""
    if path is not None:
        output_format(path, _FORMATS, "a picture")


def save(figure: "Figure", path: PathLike, *, dpi: float = 130) -> None:
    """Write a figure whole, or not at all.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
    path : path
        .png, .pdf, .svg or .jpg.
    dpi : float

    Examples
    --------
    >>> data = hmle.datasets.make_design("G13", n=200)
    >>> gp = hmle.GaussianProcess(fixed={"nu": 1.5}).fit(data.X, data.y)
    >>> save(hmle.plot.variogram(gp), "variogram.png")
    """
    check_picture(path)
    with atomic_path(path) as temporary:
        # Pillow writes JPEG past Python, and does not notice when its last write is cut short.
        content = io.BytesIO()
        figure.savefig(content, format=output_format(path, _FORMATS, "a picture")[1:], dpi=dpi)
        temporary.write_bytes(content.getbuffer())


def literal(text: str) -> str:
    """A user's text as a label, where matplotlib would read $…$ as mathematics."""
    return text.replace("$", r"\$")
