"""Pictures. Each function returns a matplotlib figure, and none needs a display."""

from hmle.plot.figures import save

__all__ = ["save"]
