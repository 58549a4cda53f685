"""The choice of a model, by how well it predicts at the distances of a map's targets."""

from hmle.selection.search import Choice, select_model

__all__ = ["Choice", "select_model"]
