"""Maps from a Gaussian field to skewed values, one to a file."""

from hmle.models.transforms.base import Transform
from hmle.models.transforms.log import Log
from hmle.models.transforms.tukey import Tukey

__all__ = ["TRANSFORMS", "Log", "Transform", "Tukey"]

TRANSFORMS: dict[str | None, type[Transform]] = {kind.name: kind for kind in (Log, Tukey)}
