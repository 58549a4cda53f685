"""The polygons of ``hmle predict --zones``."""

import argparse
from typing import Any

import numpy as np
import pandas as pd

from hmle import placement
from hmle.cli import results
from hmle.cli.options import memory_limit
from hmle.cli.targets import table_times
from hmle.geometry.crs import as_wkt
from hmle.io.columns import read_covariates
from hmle.io.formats.base import Arrays, Rows
from hmle.io.overlay import outlines, read_polygons
from hmle.io.points import geometry_column
from hmle.io.schema import match_covariates
from hmle.regions import Polygons


class Zones:
    """A file's polygons. Its columns give any covariates, and stand beside the results."""

    def __init__(self, gp: Any, args: argparse.Namespace) -> None:
        self._gp, self.table = gp, read_polygons(args.zones, args.layer, memory_limit(args))
        table, fitted = self.table, placement.covariate_names(gp)
        labels = [table.place(row) for row in range(len(table))]
        self._polygons = Polygons(outlines(table), table.crs or as_wkt(args.crs), labels)
        columns = match_covariates(table, fitted, args.covariates)
        levels = [name for name, one in zip(columns, gp._schema.covariates, strict=True) if one.levels]
        values = read_covariates(table, columns, levels, {}, np.empty(0), None).values()
        self._time = table_times(gp, table, args)
        index = pd.Index(table.lines, name=table._row_word)
        self._covariates = pd.DataFrame(dict(zip(fitted, values, strict=True)), index) if fitted else None

    def predict(self, std: bool, joint: bool = False) -> Any:
        """As `GaussianProcess.predict_average`."""
        return self._gp.predict_average(
            self._polygons, std, joint, covariates=self._covariates, time=self._time
        )

    def write(self, found: Arrays, path: str | None) -> None:
        """A vector file keeps the polygons."""
        shapes, crs, _ = self._polygons
        columns = results.beside(self.table, np.arange(len(shapes)), found, path)
        implied = (geometry_column(self.table) or "",)
        results.write(
            Rows(columns, None, crs or placement.working_crs(self._gp), implied, shapes=shapes), path
        )
