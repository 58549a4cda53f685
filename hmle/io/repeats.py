"""Warnings of unused columns that tell apart the rows of one site, which a fit would take for repeats."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle import names
from hmle.errors import InputError, warn
from hmle.io import companions, times
from hmle.io.long_tables import Readings, by_frequency, group_numbers, ways_to_choose
from hmle.io.row_numbers import counts_rows
from hmle.io.table import Table, take_rows

_SAMPLE = 100_000  # rows, of whole sites
_STACKED = 0.7  # the sites, as a share of the rows that a column tells apart, below which it is an axis
_MOST_REPEATS = 0.8  # the share of all repeats that a column must explain, where only some sites have any
_FEW_ROWS = 0.05  # the share of repeats that field duplicates make up in a usual survey
_SIGNIFICANT = 4  # standard errors, which few of many unrelated columns reach by chance
_LEVEL = re.compile(r"(elev(ation)?|rl|level|alt(itude)?|height|pres(sure)?)( \w{1,4})?")
_INTERVAL = re.compile(r"(from|top|to|bottom)( \w{1,4})?")
_OTHERS_NAMED = 3  # in a message
_MOST_LEVELS = 50  # of numbers, beyond which one level leaves too few rows to be worth advising


class Use(NamedTuple):
    """The columns that a survey uses to tell its rows apart."""

    coords: Sequence[str]
    time: Sequence[str]
    covariates: Sequence[str]
    variables: Sequence[str]
    metric: str


def warn_of_unused(table: Table, use: Use, unused: Sequence[str], keys: Sequence[Any], y: np.ndarray) -> bool:
    """Name the columns that tell rows apart where these `keys`, their site and time, do not; if any do."""
    if not unused:
        return False
    if _warn_of_finer_time(table, use, unused):
        return True
    rows = _some_sites(keys[0])
    table, y = take_rows(table, rows), y[rows]
    labels = [_codes(table, name) for name in use.variables]
    sites = group_numbers([*(key[rows] for key in keys), *labels], len(rows))
    if sites.max() + 1 == len(rows):
        return False
    covariates = [_codes(table, name) for name in use.covariates if name in table.columns]
    alike = group_numbers([sites, *covariates], len(rows))
    telling = [
        name
        for name in sorted(unused, key=lambda name: _rank(table, use, name))
        if _tells_apart(table, name, sites if _is_time(table, name) and not use.time else alike, y)
    ]
    if not telling:
        return False
    first, *others = telling
    also = f" (and so {'do' if others[1:] else 'does'} {', '.join(others[:_OTHERS_NAMED])})" * bool(others)
    if not use.time and _is_time(table, first) and (columns := times.whole_time(table, first, unused)):
        advice = f"add time='{','.join(columns)}'"
        warn(f"{table.source}: {first} is not used, so rows at one place are repeats; {advice}")
    else:
        warn(
            f"{table.source}: {first} is not used, but it tells apart rows of one site{also}, which are "
            f"fitted as repeats; {_remedy(table, use, first, [Readings([sites], y)])}"
        )
    return True


def warn_of_unused_axis(table: Table, use: Use, unused: Sequence[str]) -> None:
    """Name a depth that is left out, though no two rows share a site, as in slanted holes."""
    for name in sorted(unused, key=lambda name: _rank(table, use, name)):
        is_axis = (_is_third_axis(use, name) or names.is_depth(name)) and table.kind(name) == "number"
        if is_axis and _has_room(use) and name not in table.points:
            warn(f"{table.source}: {name} is not used; {_remedy(table, use, name, [])}")
            return


def _warn_of_finer_time(table: Table, use: Use, unused: Sequence[str]) -> bool:
    finer = times.finer_columns(table, use.time, unused) if use.time else []
    if finer:
        warn(
            f"{table.source}: {' and '.join(finer)} {'are' if finer[1:] else 'is'} not used, so the times "
            f"are only those of {', '.join(use.time)}; join them with time='{','.join([*use.time, *finer])}'"
        )
    return bool(finer)


def _some_sites(first: np.ndarray) -> np.ndarray:
    """The rows of a share of the sites, chosen by their first coordinate."""
    if len(first) <= _SAMPLE:
        return np.arange(len(first))
    shares = pd.util.hash_array(first) % np.uint64(len(first) // _SAMPLE + 1)
    return np.flatnonzero(shares == shares[0])


def _codes(table: Table, name: str) -> np.ndarray:
    cells = table._cells(name)
    try:
        return pd.factorize(cells)[0]
    except TypeError:  # lists, as in a vector file's attributes
        return pd.factorize(np.array(list(map(str, cells)), object))[0]


def _tells_apart(table: Table, name: str, sites: np.ndarray, y: np.ndarray) -> bool:
    if companions.is_limit(table, name) or counts_rows(table, name):
        return False
    if companions.is_unit(name) and len(table.categories(name).categories) < 2:  # only a non-detect has none
        return False
    codes, count = _codes(table, name), len(sites)
    places, distinct = sites.max() + 1, group_numbers([sites, codes], count).max() + 1
    told = distinct - places
    explains_repeats = told >= _MOST_REPEATS * (count - places) and told > max(_FEW_ROWS * count, 2)
    if not (places < _STACKED * distinct or explains_repeats):
        return False
    # Levels recur from site to site, unlike an identifier or one more measurement.
    if _is_time(table, name) or _is_vertical(name) or 2 * (codes.max() + 1) <= count:
        return True
    return table.kind(name) == "number" and not names.is_label(name) and _acts_as_axis(table, name, sites, y)


def _acts_as_axis(table: Table, name: str, sites: np.ndarray, y: np.ndarray) -> bool:
    """Whether a column runs one way within the sites, or the values change with it there."""
    try:
        frame = pd.DataFrame({"level": table.parse(name), "y": y})
    except InputError:
        return False
    steps = np.sign(frame["level"].groupby(sites).diff().dropna())
    if abs(steps.sum()) > min(_SIGNIFICANT * np.sqrt(len(steps)), max(len(steps) - 1, _SIGNIFICANT)):
        return True
    ranks = frame.groupby(sites).rank()
    level, value = (ranks - ranks.groupby(sites).transform("mean")).fillna(0).to_numpy().T
    spread = np.sqrt((level @ level) * (value @ value) / max(len(steps), 1))
    return bool(abs(level @ value) > _SIGNIFICANT * spread)


def _is_time(table: Table, name: str) -> bool:
    is_named = names.is_time(name) or names.time_part(name) in ("year", "month", "day", "day of year", "hour")
    is_numbered = table.kind(name) == "number" and is_named
    return table.kind(name) == "date" or is_numbered or times.has_clocks(table, name)


def _is_third_axis(use: Use, name: str) -> bool:
    stem = names.stem(name, "z")
    return stem is not None and stem == names.stem(use.coords[0], "x")


def _is_vertical(name: str) -> bool:
    return names.is_depth(name) or any(form.fullmatch(names.fold(name)) for form in (_LEVEL, _INTERVAL))


def _rank(table: Table, use: Use, name: str) -> int:
    """The likeliest axis comes first. A height beats a depth, which each hole counts from its top."""
    tests = (
        table.kind(name) == "date",
        names.time_part(name) == "year",
        _is_time(table, name),
        _is_third_axis(use, name) or names.role(name) == "z",
        bool(_LEVEL.fullmatch(names.fold(name))) and not names.fold(name).startswith("pres"),
        names.is_depth(name),
        _is_vertical(name),
        table.kind(name) == "category" and not names.is_label(name),
        True,
    )
    return tests.index(True)


def _has_room(use: Use) -> bool:
    """Whether the sites can take one more coordinate."""
    return len(use.coords) < 3 and use.metric != "sphere" and not names.is_pair(use.coords, names.GEOGRAPHIC)


def _remedy(table: Table, use: Use, name: str, readings: Sequence[Readings]) -> str:
    is_number = table.kind(name) == "number" and not names.is_label(name)
    if is_number and _has_room(use) and (_is_vertical(name) or _is_third_axis(use, name)):
        return f"for {len(use.coords) + 1}-D add coords='{','.join((*use.coords, name))}'"
    labels = by_frequency(table.categories(name))
    ways = [f"put it in the trend with covariates='{','.join((*use.covariates, name))}'"] * is_number
    if len(labels) <= min(len(table) / 2, _MOST_LEVELS if is_number else np.inf):
        is_single = not (is_number or use.variables)
        ways.append(
            "choose "
            + (
                ways_to_choose(table, name, readings)
                if is_single
                else f"one with where={ {name: labels[0]}!r}"
            )
        )
    return ", or ".join(ways) or "keep only the rows that belong together"
