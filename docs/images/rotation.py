"""Draw the picture of the three angles: python docs/images/rotation.py"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Ellipse

# For each view: its title, its two fixed directions, its two turned axes, and the angle with its size.
VIEWS = (
    ("From above", ("x, east", "y, north"), ("first", "second"), "azimuth", 35),
    ("From the side", ("level", "z, up"), ("first", "third"), "dip", -25),
    ("From the tip of the first axis", ("level", "above"), ("second", "third"), "roll", 25),
)


def arrow(ax: Axes, degrees: float, length: float, label: str, colour: str) -> None:
    tip = length * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    ax.annotate("", tip, (0, 0), arrowprops={"arrowstyle": "->", "color": colour, "shrinkA": 0})
    ax.text(*tip * (1 + 0.22 / length), label, color=colour, ha="center", va="center")


def main() -> None:
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    for ax, (title, fixed, turned, name, degrees) in zip(figure.subplots(1, 3), VIEWS, strict=True):
        ax.add_patch(Ellipse((0, 0), 2, 0.9, angle=degrees, color="C0", alpha=0.15))
        arrow(ax, 0, 1.2, fixed[0], "grey")
        arrow(ax, 90, 0.9, fixed[1], "grey")
        arrow(ax, degrees, 1.0, turned[0], "C0")
        arrow(ax, degrees + 90, 0.6, turned[1], "C0")
        ax.add_patch(Arc((0, 0), 1, 1, theta1=min(degrees, 0), theta2=max(degrees, 0), color="C3"))
        ax.text(0.55, 0.005 * degrees, name, color="C3", va="center")
        ax.set(title=title, xlim=(-1.1, 1.7), ylim=(-0.8, 1.3), aspect="equal")
        ax.axis("off")
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)


if __name__ == "__main__":
    main()
