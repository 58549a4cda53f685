"""The polygons of ``hmle predict --zones``."""

import argparse
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hmle.cli import results
from hmle.cli.options import memory_limit
from hmle.cli.site_columns import table_covariates
from hmle.cli.surveys import load_table
from hmle.cli.targets import Sites, model_rasters, table_times
from hmle.errors import InputError
from hmle.front.regions import Polygons
from hmle.geometry.crs import as_wkt
from hmle.io.formats.base import Arrays, Rows
from hmle.io.outlines import find_outlines, polygon_layer
from hmle.process import schema_of

if TYPE_CHECKING:
    from hmle.process import Process


class Zones:
    """A file's polygons. Its columns give any covariates, and stand beside the results."""

    def __init__(self, gp: "Process", args: argparse.Namespace) -> None:
        layer = args.layer or polygon_layer(args.zones, memory_limit(args))
        self._gp, self.table = gp, load_table(args.zones, argparse.Namespace(**vars(args) | {"layer": layer}))
        table, rows = self.table, np.arange(len(self.table))
        if (outlines := find_outlines(table)) is None:
            raise InputError(f"{table.source} holds no polygons")
        self._spelled = outlines.column
        labels = [table.place(row) for row in rows]
        self._polygons = Polygons(outlines.shapes, outlines.crs or as_wkt(args.crs), labels)
        self._time = table_times(gp, table, args)
        nowhere = np.empty((len(table), 0))
        rasters, rowed = (
            model_rasters(gp, args),
            Sites(table, rows, nowhere, None, (), nowhere, None, self._time),
        )
        values = table_covariates(gp, rowed, rasters, args)
        self._covariates: Any = values or None
        if values and not rasters:  # so that a message names the file's row
            self._covariates = pd.DataFrame(values, pd.Index(table.lines, name=table._row_word))
        self._include_noise = args.include_noise

    def predict(self, std: bool, joint: bool = False) -> Any:
        """As `GaussianProcess.predict_average`."""
        return self._gp.predict_average(
            self._polygons,
            std,
            joint,
            covariates=self._covariates,
            time=self._time,
            include_noise=self._include_noise,
        )

    def total(self, area: Any, by: Any, level: float) -> pd.DataFrame:
        """As `GaussianProcess.predict_total`."""
        return self._gp.predict_total(
            self._polygons, area, by, covariates=self._covariates, time=self._time, level=level
        )

    def write(self, found: Arrays, path: str | None) -> None:
        """A vector file keeps the polygons."""
        shapes, crs, _ = self._polygons
        columns = results.beside(self.table, np.arange(len(shapes)), found, path)
        crs = crs or schema_of(self._gp).working_crs
        results.write(Rows(columns, None, crs, (self._spelled or "",), shapes=shapes), path)
