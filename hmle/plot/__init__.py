"""Pictures. Each function returns a matplotlib figure, and none needs a display."""

from hmle.plot.checks import diagnostics, leave_one_out, profile_likelihood, variogram
from hmle.plot.comparison import comparison
from hmle.plot.figures import save
from hmle.plot.posterior import posterior
from hmle.plot.spatial import local_variance, maps
from hmle.plot.structure import blocks
from hmle.plot.terms import terms
from hmle.plot.whittle import whittle_diagnostics, whittle_model

__all__ = [
    "blocks",
    "comparison",
    "diagnostics",
    "leave_one_out",
    "local_variance",
    "maps",
    "posterior",
    "profile_likelihood",
    "save",
    "terms",
    "variogram",
    "whittle_diagnostics",
    "whittle_model",
]
