"""Long tables, in which a column says what each row's value is of, and another in what unit."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle import names
from hmle.errors import InputError
from hmle.io import companions
from hmle.io.censoring import Values
from hmle.io.table import Table, as_label
from hmle.validation import find_copies

_ENDING = r"( ?(name|nm|code|cd|id|label|desc|description|short name|pref label|notation))?"
_PARAMETER = re.compile(
    rf"(air |aqs |result |usgs )?"
    rf"(param(eter)?|parm|pollutant|analyte|characteristic|determinand|chemical){_ENDING}"
)
# These also name other things, so they count only where the rows of one site differ in them.
_VARIABLE = re.compile(
    rf"(variable|element|component|compound|substance|constituent|data ?type|indicator|measurand){_ENDING}"
)
# Sampling and rock units are called units too.
_MEASURE = re.compile(r"[/%°]|\b(pp[mbt]v?|per|deg\w*|[munk]?g|[mck]?m|f(ee)?t|in|[cfk]|h?pa|ntu|knots)\b")
_MOST_VARIABLES = 6  # for which a joint fit is still worth advising
_SHOWN = 6  # labels in a message


def chosen_rows(table: Table, where: Mapping[str, Any]) -> np.ndarray:
    """The rows in which each of these columns has one of its labels."""
    if not isinstance(where, Mapping):
        raise InputError("where= must map each column to a label, or to a list of labels")
    kept = np.ones(len(table), bool)
    for key, wanted in where.items():
        name = table.resolve(key)
        column = table.categories(name)
        is_chosen = np.zeros(len(table), bool)
        for label in np.ravel(np.asarray(wanted, object)):
            is_chosen |= np.isin(column.codes, _codes_of(table, name, column, as_label(label)))
        # A value that was not detected often has no unit, and must not be lost for that.
        kept &= is_chosen | ((column.codes < 0) & companions.is_unit(name))
    if not kept.any():
        raise InputError(f"no row of {table.source} meets all of where=")
    return np.flatnonzero(kept)


def _codes_of(table: Table, name: str, column: pd.Categorical, label: str) -> list[int]:
    labels = list(column.categories)
    if label in labels and not companions.is_unit(name):
        return [labels.index(label)]
    if codes := [code for code, one in enumerate(labels) if _plain(one) == _plain(label)]:
        return codes
    if not label:
        return [-1]
    raise InputError(f"{table.source}: no row has {label!r} in column {name}, which holds {listed(labels)}")


def _plain(label: str) -> str:
    """A label without what may differ between its spellings, as in µg/L and ug/l, or 00618 and 618."""
    return re.sub(r"^0+(?=\d+$)|[\s^]", "", label.casefold()).replace("μ", "u")


def listed(labels: Sequence[str]) -> str:
    """Some labels for a message."""
    rest = f" and {len(labels) - _SHOWN:,} more" if len(labels) > _SHOWN else ""
    return ", ".join(map(repr, labels[:_SHOWN])) + rest


def by_frequency(column: pd.Categorical) -> list[str]:
    """The labels that occur, the commonest first."""
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.categories))
    return [column.categories[code] for code in np.argsort(-counts, kind="stable") if counts[code]]


class Readings(NamedTuple):
    """A value in each row, and what tells the rows of one sample from those of others."""

    keys: Sequence[np.ndarray]
    values: np.ndarray

    def has_copies(self, labels: pd.Categorical) -> bool:
        """Whether a fit would refuse the labels as variables, as one is a linear function of others."""
        by_label = pd.Series(self.values).groupby([*self.keys, labels], observed=True).first().unstack()
        return find_copies(by_label.to_numpy(float)) is not None


def ways_to_choose(table: Table, name: str, readings: Sequence[Readings]) -> str:
    """The advice for a column whose labels may be different quantities, for any of these readings."""
    column = table.categories(name)
    labels = by_frequency(column)
    advice = f"one with where={ {name: labels[0]}!r}"
    if len(labels) <= _MOST_VARIABLES and not any(one.has_copies(column) for one in readings):
        advice += f", or fit them as several variables with variables_from='{name}'"
    return advice


def check_one_parameter(
    table: Table, sites: np.ndarray, groups: Collection[str], values: Sequence[str]
) -> None:
    """Refuse a table of several parameters, unless the columns in `groups` tell them apart.

    `values` are the columns that may hold the value.
    """
    if name := parameter_column(table, sites, groups):
        numeric = [value for value in values if value != name and table.kind(value) == "number"]
        readings = [Readings(list(sites.T), np.asarray(table.columns[value], float)) for value in numeric]
        raise InputError(
            f"{table.source}: column {name} holds {listed(by_frequency(table.categories(name)))}, whose "
            f"values are not of one quantity. Choose {ways_to_choose(table, name, readings)}"
        )


def parameter_column(table: Table, sites: np.ndarray, groups: Collection[str] = ()) -> str | None:
    """The column that names several parameters within a group of rows, if there is one."""
    spelled = {name: " ".join(names.words(name)) for name in table.columns}
    found = [
        name for name, text in spelled.items() if _PARAMETER.fullmatch(text) or _VARIABLE.fullmatch(text)
    ]
    # Names make better advice than their codes.
    for name in sorted(found, key=lambda name: table.kind(name) != "category"):
        column = table.categories(name)
        labels = by_frequency(column)
        if len(labels) < 2 or (table.kind(name) == "number" and 2 * len(labels) > len(table)):
            continue
        is_sure = _PARAMETER.fullmatch(spelled[name]) or _varies_within(column.codes, list(sites.T))
        if is_sure and _varies_within(column.codes, _codes(table, groups)):
            return name
    return None


def check_one_unit(table: Table, name: str, values: Values, groups: Collection[str]) -> None:
    """Refuse values, or limits that stand for them, in several units."""
    units, sources = np.full(len(table), None, object), np.full(len(table), None, object)
    parts = [(name, ~np.isnan(values.y))]
    parts += [(values.limit, values.from_limit)] if values.limit and values.from_limit is not None else []
    for owner, rows in parts:
        for source in companions.unit_columns(table, owner):
            column = table.categories(source)
            if any(_MEASURE.search(label.casefold().replace("μ", "u")) for label in column.categories):
                given = rows & (column.codes >= 0)
                units[given], sources[given] = np.asarray(column)[given], source
    places, labels = pd.factorize(units)
    codes = np.append(pd.factorize(np.array(list(map(_plain, labels)), object))[0], -1)[places]
    if not _varies_within(codes, _codes(table, groups)):
        return
    common = np.bincount(codes[codes >= 0]).argmax()
    odd = np.flatnonzero((codes >= 0) & (codes != common))[0]
    own = units[(codes == common) & (sources == sources[odd])]
    advice = f", or keep one with where={ {sources[odd]: own[0]}!r}" if len(own) and not groups else ""
    raise InputError(
        f"{table.source}: column {sources[odd]} gives the values of {name} in several units "
        f"({listed(list(labels))}). Convert them to one{advice}"
    )


def _codes(table: Table, columns: Collection[str]) -> list[np.ndarray]:
    return [table.categories(name).codes for name in columns]


def _varies_within(codes: np.ndarray, keys: Sequence[np.ndarray]) -> bool:
    """Whether rows that agree in the keys have different labels."""
    groups = group_numbers(keys, len(codes))[codes >= 0]
    return len(pd.unique(groups)) < len(pd.unique(group_numbers([groups, codes[codes >= 0]], len(groups))))


def group_numbers(keys: Sequence[Any], count: int) -> np.ndarray:
    """For each of so many rows, the number of its combination of keys, in the order in which they appear."""
    numbers = np.zeros(count, np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers


def side_by_side(variable: np.ndarray, keys: Sequence[Any]) -> np.ndarray:
    """The rows to join, with a column for each variable and −1 in its gaps. A repeat starts a new row."""
    sample = group_numbers(keys, len(variable))
    repeat = pd.Series(sample).groupby([sample, variable]).cumcount().to_numpy()
    joined = group_numbers([sample, repeat], len(variable))
    rows = np.full((joined.max() + 1, variable.max() + 1), -1)
    rows[joined, variable] = np.arange(len(variable))
    return rows
