"""From the arguments of `predict_total` to its cells, and from its results to a table."""

from typing import Any

import numpy as np
import pandas as pd

from hmle.errors import InputError
from hmle.kriging.region_rules import Cells
from hmle.kriging.totals import Plots
from hmle.validation import as_finite

_COLUMNS = ["mean", "std", "lower", "upper"]


def holds_polygons(X: Any) -> bool:
    """Whether X is one polygon, or some, in place of sites."""
    shapes = X.geometry if hasattr(X, "crs") and hasattr(X, "geometry") else X
    if isinstance(shapes, list | tuple | pd.Series) or np.ndim(shapes) == 1:
        shapes = next((shape for shape in shapes if shape is not None), None)
    return isinstance(kind := getattr(shapes, "geom_type", None), str) and "Point" not in kind


def read_areas(area: Any, n: int) -> np.ndarray:
    areas = as_finite(area, "area")
    if areas.shape not in ((), (n,)):
        raise InputError(
            f"area must be one number, or one for each of the {n} rows, but has shape {areas.shape}"
        )
    if (negative := np.flatnonzero(areas < 0)).size:
        raise InputError(f"area cannot be negative, but is {areas.flat[negative[0]]:g} in row {negative[0]}")
    return np.broadcast_to(areas, n)


def read_labels(by: Any, n: int, name: str = "by") -> tuple[np.ndarray, pd.Index]:
    """The number of each row's total, and the labels of the totals in rising order."""
    if not n:
        raise InputError("X holds no cells, so there is nothing to add up")
    if by is None:
        return np.zeros(n, int), pd.Index(["total"])
    labels = pd.DataFrame(by if np.ndim(by) else [by] * n).reset_index(drop=True)
    if len(labels) != n:
        raise InputError(f"{name} must have a label for each of the {n} rows, but has {len(labels)}")
    if (missing := labels.isna().any(axis=1)).any():
        raise InputError(f"{name} has no label in row {missing.argmax()}; leave such rows out")
    groups = labels.groupby(list(labels.columns), observed=True)
    index = groups.size().index
    names = [one if isinstance(one, str) else None for one in index.names]
    return groups.ngroup().to_numpy(), index.set_names(names)


def plots_of_regions(cells: Cells, areas: np.ndarray, groups: np.ndarray) -> Plots:
    """`areas` and `groups` are each region's."""
    sizes = cells.points.sizes
    return Plots(
        cells.points.coordinates,
        cells.covariates,
        cells.points.runs[1] * np.repeat(areas, sizes),
        np.repeat(groups, sizes),
    )


def totals_table(found: np.ndarray, labels: pd.Index, variables: list[str]) -> pd.DataFrame:
    """Several variables add a last level to the index."""
    table = pd.DataFrame(found, labels.repeat(len(variables) or 1), _COLUMNS)
    if not variables:
        return table
    return table.set_index(pd.Index(variables * len(labels), name="variable"), append=True)
