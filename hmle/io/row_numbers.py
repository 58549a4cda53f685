"""Columns that only number the rows, as R and pandas leave them behind."""

import re

import numpy as np

from hmle.errors import InputError
from hmle.io.table import Table
from hmle.names import role

# What R, readr and pandas call a column without a name, each time that they read a table back.
_SAVED_INDEX = re.compile(r"X(\.\d+)?|\.\.\.\d+|[Uu]nnamed[:_] ?\d+(\.\d+)?")
_FEWEST_ROWS = 5  # fewer may count 1, 2, 3 by chance


def counts_rows(table: Table, name: str) -> bool:
    """Whether this is a first column that holds 1, 2, 3… or 0, 1, 2…, or one that a program numbered so."""
    if is_saved_index(table, name):
        return True
    if len(table) < _FEWEST_ROWS or name != next(iter(table.columns)):
        return False
    numbers = _numbers(table, name)
    return numbers is not None and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def is_saved_index(table: Table, name: str) -> bool:
    """Whether a column has the row numbers of an earlier table, whose rows may since be fewer or sorted."""
    order = list(table.columns)
    if not all(map(_SAVED_INDEX.fullmatch, order[: order.index(name) + 1])) or not len(table):
        return False
    if name == "X":  # a coordinate, unless another column is that
        roles = {role(other) for other in order if other != name}
        if "Y" in order or not roles & {"x", "easting", "lon"}:
            return False
    numbers = _numbers(table, name)
    return numbers is not None and not (numbers % 1).any() and len(np.unique(numbers)) == len(numbers)


def _numbers(table: Table, name: str) -> np.ndarray | None:
    try:
        return table._head().parse(name)
    except InputError:
        return None
