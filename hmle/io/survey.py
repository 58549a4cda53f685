"""A survey: the sites, values and covariates that were taken from a table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hmle.geometry.crs import crs_name
from hmle.io.table import Table


class _SurveyFields(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    covariates: Any
    noise: np.ndarray | None
    metric: str
    coords: tuple[str, ...]
    value: Any
    covariate_names: tuple[str, ...]
    rows: np.ndarray


class Survey(_SurveyFields):
    """The complete rows of a table, with the names of the columns that they came from.

    Attributes
    ----------
    X, y : array
        The sites and the values; a column for each of several variables, with NaN in its gaps. Dates count
        in days since 1970.
    covariates : array, DataFrame or None
        A DataFrame if any of them holds categories or dates.
    noise : array or None
    metric : str
    coords, value, covariate_names
        The columns' names.
    rows : array of int
        The positions of these rows in the table, or in `stacked`.
    crs : str or None
        The sites' coordinate system, as well-known text.
    time : Series or None
        Numbers or dates, under their column's name.
    sides : dict
        Any ``exposure``, ``trials`` or ``censored``, as keywords of `GaussianProcess.fit`.
    stacked : Table or None
        For a table with a column for each date, its long form.
    value_rows : array of int or None
        For variables from a long table, the position of each value's row, or −1 for a gap.
    """

    # Not fields, as programs unpack the nine above.
    crs: str | None = None
    time: Any = None
    sides: Mapping[str, np.ndarray] = {}
    stacked: Table | None = None
    value_rows: np.ndarray | None = None
    _censored_by: tuple[str, ...] = ()  # the columns of qualifiers and limits

    def subset(self, rows: np.ndarray) -> "Survey":
        """Some of its rows.

        Parameters
        ----------
        rows : array of int or bool

        Returns
        -------
        Survey

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> hmle.io.select_survey(table).subset(np.array([0, 2])).y
        array([7.5, 9. ])
        """
        arrays = {name: getattr(self, name) for name in ("X", "y", "covariates", "noise", "rows")}
        other = self.changed(**{name: array[rows] for name, array in arrays.items() if array is not None})
        other.time = None if self.time is None else self.time[rows]
        other.sides = {name: column[rows] for name, column in self.sides.items()}
        other.value_rows = None if self.value_rows is None else self.value_rows[rows]
        return other

    def changed(self, **fields: Any) -> "Survey":
        """A copy with some fields changed, which keeps the system and the times.

        Parameters
        ----------
        **fields
            By name.

        Returns
        -------
        Survey

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> hmle.io.select_survey(table).changed(value="Zn").value
        'Zn'
        """
        other = self._replace(**fields)
        vars(other).update(vars(self))
        return other

    def describe(self) -> str:
        """Which columns and metric are used.

        Returns
        -------
        str

        Examples
        --------
        >>> hmle.io.write_table("soil.csv", {"x": [0, 1, 2], "y": [5, 3, 4], "Zinc": [7.5, 8, 9]})
        >>> table = hmle.io.read_table("soil.csv")
        >>> "Zinc" in hmle.io.select_survey(table).describe()
        True
        """
        parts = [f"coordinates {', '.join(self.coords)}", f"value {', '.join(np.ravel(self.value))}"]
        if self.covariate_names:
            parts.append(f"covariates {', '.join(self.covariate_names)}")
        if self.time is not None:
            parts.append(f"time {self.time.name}")
        if "censored" in self.sides:
            source = f" by {', '.join(self._censored_by)}" if self._censored_by else ""
            parts.append(f"{np.count_nonzero(self.sides['censored']):,} censored{source}")
        system = f"; system {crs_name(self.crs)}" if self.crs else ""
        return f"{len(self.y):,} rows; {'; '.join(parts)}; metric {self.metric}{system}"
