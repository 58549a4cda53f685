"""Pictures. Each function returns a matplotlib figure, and none needs a display."""

from hmle.plot.figures import save
from hmle.plot.spatial import maps
from hmle.plot.whittle import whittle_diagnostics, whittle_model

__all__ = ["maps", "save", "whittle_diagnostics", "whittle_model"]
