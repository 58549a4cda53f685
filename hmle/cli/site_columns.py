"""What a table of sites or zones holds beside its places: covariates, and values that go unused."""

import argparse
from typing import TYPE_CHECKING, Any

from hmle.errors import InputError, warn

if TYPE_CHECKING:
    from hmle.cli.targets import Sites
    from hmle.process import Process


def table_covariates(
    gp: "Process", sites: "Sites", grids: dict[str, Any], args: argparse.Namespace
) -> dict[str, Any]:
    """The model's covariates in every row: from a raster, from the rows' times, or else from a column.

    Rows without coordinates, which are polygons, get the raster itself.
    """
    from hmle.io.columns import read_covariates
    from hmle.io.schema import match_covariates
    from hmle.names import is_time
    from hmle.process import schema_of

    model = schema_of(gp)
    table, clock = sites.table, model.time_covariate
    absent = [name for name in model.group_labels if name not in (*grids, clock) and not table.find(name)]
    fitted = [name for name in model.covariate_labels if name not in (clock, *absent)]
    given = [name for name in args.covariates or () if name not in (*grids, clock)]
    if clock and args.covariates and len(given) > len(fitted) - len(grids):  # under another name
        given = [name for name in given if name != args.time]
    try:
        found = iter(match_covariates(table, [name for name in fitted if name not in grids], given or None))
    except InputError as error:
        advice = "" if given else ". Name them with --covariates, or give rasters with --covariate-grid"
        raise InputError(f"{error}{advice}") from None
    columns = {name: name if name in grids else next(found) for name in fitted}
    variables = dict(zip(model.covariate_labels, model.columns.covariates, strict=True))
    classes = [column for name, column in columns.items() if variables[name].levels]
    sampled = [column for column in columns.values() if sites.coords or column not in grids]
    values = grids | read_covariates(table, sampled, classes, grids, sites.points, sites.crs, sites.time)
    for name, column in columns.items():
        if args.times and name not in grids and (is_time(name) or variables[name].kind == "date"):
            warn(f"--times does not change the covariate {name}, which is still that of column {column}.")
    return {
        name: sites.time if name == clock else values[columns[name]]
        for name in variables
        if name not in absent
    }


def warn_of_unused_values(gp: "Process", sites: "Sites") -> None:
    """One variable at a site tells of the others there, but only a fit can make use of it."""
    import numpy as np
    import pandas as pd

    from hmle.io.numerals import is_missing

    present = np.zeros((len(sites.rows), len(gp.variables_)), bool)
    for k, name in enumerate(gp.variables_):
        if column := sites.table.find(name):
            present[:, k] = [not is_missing(cell) for cell in sites.table._cells(column)[sites.rows]]
    helpful = present & ~present.all(axis=1, keepdims=True)
    for k in np.flatnonzero(helpful.any(axis=0)).tolist():
        measured = pd.MultiIndex.from_arrays(gp.X_train_[~np.isnan(gp.y_train_[:, k])].T)
        is_new = ~pd.MultiIndex.from_arrays(sites.X[helpful[:, k]].T).isin(measured)
        if is_new.any():
            warn(
                f"{sites.table.source}: the values of {gp.variables_[k]} in {is_new.sum():,} of its rows are "
                "not used, though they would improve the other variables there. Add those rows to the "
                "table of the fit, with the others empty, and fit again."
            )
