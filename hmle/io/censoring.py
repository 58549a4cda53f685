"""Values that are only known to lie beyond a limit: written as <0.5, or marked in a column of qualifiers."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.io import companions
from hmle.io.numerals import is_censored, presence_words, split_limit
from hmle.io.table import Table, with_column

BELOW, ABOVE = -1.0, 1.0
NO_COLUMN = "none"  # in place of a column of qualifiers or limits
_BOUND = r"(the )?(method |lower |upper )?(detection|quanti\w+|reporting|lo[dq]|[mu]?dl|rl)( limit)?"
_SAYS_BELOW = re.compile(
    rf"[<≤]=? ?({_BOUND})?|lt|less than|n[./]?d\.?|b[dqr]l|b?lo[dq]|(not|non|un)[ -]?detect(ed|s)?|"
    rf"(present )?(below|less than) {_BOUND}"
)
_SAYS_ABOVE = re.compile(rf"[>≥]=? ?({_BOUND})?|gt|greater than|(present )?(above|greater than) {_BOUND}")
_UNDETECTED = re.compile(r"u[jb]?|ju")  # as laboratories write it, perhaps with "estimated" or "in the blank"
_TRACE = "T"  # among amounts of rain
_ESTIMATED = re.compile(r"\s*([\d.,]+) ?J\s*")


class Values(NamedTuple):
    """A column of values, in which a censored one is its limit."""

    y: np.ndarray
    sides: np.ndarray  # −1 where a value is at most y, +1 where it is at least y, and else 0
    qualifiers: tuple[str, ...] = ()  # the columns that marked any
    limit: str | None = None  # the column that gave any limits,
    from_limit: np.ndarray | None = None  # and in which rows


class Marks(NamedTuple):
    """What a user says of the censoring of one column."""

    qualifier: str | None = None
    limit: str | None = None
    below: float | None = None


def read_values(table: Table, name: str, given: Marks, taken: Collection[str]) -> Values:
    """A column's values with their censoring. `taken` are the columns that have another use."""
    plain, sides = _without_signs(table, name)
    y, is_exact = plain.numbers(name), sides != 0
    among = list(dict.fromkeys([*companions.measurements(table, taken), name]))
    qualifiers = []
    for qualifier in _qualifiers(table, name, given, among, taken, y):
        said, by_sign = _read_qualifier(table, qualifier, y)
        qualifiers += [qualifier] * bool(said.any())
        sides, is_exact = np.where(sides, sides, said), is_exact | by_sign
    if given.qualifier not in (None, NO_COLUMN, *qualifiers):
        warn(f"{table.source}: column {given.qualifier} marks no value as censored, as <, U or ND would.")
    # Beside a word such as ND, agencies write nothing, 0, the limit or half of it.
    y = np.where((sides == BELOW) & ~is_exact & (y <= 0), np.nan, y)
    values = Values(y, sides, tuple(qualifiers))
    values = _with_limits(table, name, values, (sides != 0) & ~(is_exact & ~np.isnan(y)), given, among)
    return values if given.below is None else _cut_at(values, given.below)


def check_limits(table: Table, name: str, values: Values, remedy: str) -> None:
    """Refuse a value that is censored at no known limit."""
    if not (lacking := np.flatnonzero((values.sides != 0) & np.isnan(values.y))).size:
        return
    row = lacking[0]
    raise InputError(
        f"{_quoted(table, name, values, row)} marks a value beyond a detection limit, but gives no limit "
        f"({len(lacking):,} such rows). Keep them, as they show where values are lowest or highest: write "
        f"each limit into column {name}, or name their column with limit="
        + remedy
        * bool(values.sides[row] < 0)
    )


def refuse_censored(table: Table, name: str, values: Values) -> None:
    """For a caller that takes each number for a measurement."""
    if (rows := np.flatnonzero(values.sides)).size:
        raise InputError(
            f"{_quoted(table, name, values, rows[0])} marks a value beyond a detection limit. Set "
            "censoring=True, and pass the survey's sides to the fit"
        )


def _quoted(table: Table, name: str, values: Values, row: int) -> str:
    marked = [one for one in values.qualifiers if _read_qualifier(table, one, values.y)[0][row]]
    column = marked[0] if marked else name
    return f"{table.place(row)}: {str(table.columns[column][row]).strip()!r} in column {column}"


def _without_signs(table: Table, name: str) -> tuple[Table, np.ndarray]:
    """The table with "<0.5" as 0.5 and a bare "ND" as a gap, and the side of each row."""
    cells, sides = table._cells(name), np.zeros(len(table))
    if cells.dtype.kind != "O":
        return table, sides
    cells, changed, has_numbers = np.array(cells, object), False, table.kind(name) == "number"
    for row, cell in enumerate(cells):
        if not isinstance(cell, str) or cell.replace(".", "").isdecimal() or table._is_gap(cell):
            continue
        if found := split_limit(cell):
            sides[row], cells[row] = found
        elif (is_censored(cell) and not re.search(r"\d", cell)) or (has_numbers and cell.strip() == _TRACE):
            sides[row], cells[row] = ABOVE if cell.strip()[0] in ">≥" else BELOW, ""
        elif estimate := _ESTIMATED.fullmatch(cell):
            cells[row], changed = estimate[1], True
    return with_column(table, name, cells) if changed or sides.any() else table, sides


def _qualifiers(
    table: Table, name: str, given: Marks, among: Sequence[str], taken: Collection[str], y: np.ndarray
) -> list[str]:
    if given.qualifier:
        return [] if given.qualifier == NO_COLUMN else [given.qualifier]
    found = []
    for other in table.columns:
        if other == name or other in taken or not companions.is_qualifier(table, other):
            continue
        if name not in companions.possible_owners(other, among):
            continue
        labels = [label.lower() for label in table.categories(other).categories]
        if presence_words(labels) and not companions.polarity(other):  # yes to what?
            continue
        if not (marked := _read_qualifier(table, other, y)[0] != 0).any():
            continue
        if companions.owner(table, other, among) == name and _is_convincing(other, labels, y, marked):
            found.append(other)
            continue
        warn(
            f"{table.source}: column {other} may mark {marked.sum():,} values of {name} as limits, but they "
            f"were taken as measured. If it does, add qualifier='{other}'"
        )
    return found


def _is_convincing(name: str, labels: Sequence[str], y: np.ndarray, marked: np.ndarray) -> bool:
    """A U may mean "unverified", and what was "detected" may be an animal."""
    if companions.polarity(name) == "detected" and (presence_words(labels) or set(labels) <= {"0", "1"}):
        limits = y[marked & ~np.isnan(y)]
        return 2 * len(np.unique(limits)) <= len(limits) or bool(
            (limits <= pd.Series(y[~marked]).min()).all()
        )
    return "u" not in labels or "=" in labels or companions.is_from_laboratory(name)


def _read_qualifier(table: Table, name: str, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The side of each row, and whether the mark makes the number beside it the limit, as < does."""
    column = table.categories(name)
    labels = [label.lower() for label in column.categories]
    truth = presence_words(labels) or {"1": 1.0, "0": 0.0, "-1": -1.0}
    if set(labels) <= set(truth):
        answers = np.append([truth[label] for label in labels], np.nan)[column.codes]
        sides = _from_answers(answers, companions.polarity(name) or "censored", y)
        return sides, (sides != 0) & (companions.polarity(name) in ("censored", None))
    sides = np.append([_side(label) for label in labels], 0.0)[column.codes]
    return sides, np.append([bool(re.search("[<>≤≥]=?$", label)) for label in labels], False)[column.codes]


def _side(label: str) -> float:
    """A cell may hold several codes, as "A:<" or "U,H" does."""
    codes = [label, *re.split(r"\s*[,;:]\s*", label)]
    if any(_SAYS_BELOW.fullmatch(code) or _UNDETECTED.fullmatch(code) for code in codes):
        return BELOW
    return ABOVE if any(map(_SAYS_ABOVE.fullmatch, codes)) else 0.0


def _from_answers(answers: np.ndarray, meaning: str, y: np.ndarray) -> np.ndarray:
    """Sides from TRUE and FALSE. A column called "censored" does not say which way, but the values do."""
    if (answers == BELOW).any():
        return np.nan_to_num(answers)
    marked = answers == (0 if meaning == "detected" else 1)
    limits, measured = pd.Series(y[marked]), pd.Series(y[~marked])
    is_above = meaning == "censored" and limits.min() >= measured.quantile(0.9)
    return np.where(marked, ABOVE if is_above else BELOW, 0.0)


def _with_limits(
    table: Table, name: str, values: Values, wanting: np.ndarray, given: Marks, among: Sequence[str]
) -> Values:
    """Take the limits of the rows that are `wanting` one from their own column."""
    if not wanting.any() or given.limit == NO_COLUMN:
        return values
    found = [one for one in table.columns if one != name and companions.is_limit(table, one)]
    found = [given.limit] if given.limit else [c for c in found if companions.owner(table, c, among) == name]
    limits = {one: _without_signs(table, one)[0].numbers(one) for one in found}
    for column in limits.values():  # a value that is one of its limits needs no choice among them
        wanting = wanting & (values.y != column)
    limits = {one: column for one, column in limits.items() if not np.isnan(column[wanting]).all()}
    if len(limits) > 1:
        choices = " or ".join(f"limit='{one}'" for one in limits)
        raise InputError(f"{table.source}: several columns could hold the limits of {name}; set {choices}")
    for one, column in limits.items():
        # A detection limit says nothing of a value that is too high to measure.
        can_be_upper = column >= pd.Series(values.y[values.sides == 0]).median()
        is_used = np.where(values.sides == BELOW, ~(values.y > column), np.isnan(values.y) & can_be_upper)
        is_used &= wanting & ~np.isnan(column)
        values = values._replace(y=np.where(is_used, column, values.y), limit=one, from_limit=is_used)
    return values


def _cut_at(values: Values, limit: float) -> Values:
    y, sides = values.y, values.sides
    is_cut = ((y <= limit) & (sides != ABOVE)) | ((sides == BELOW) & np.isnan(y))
    return values._replace(y=np.where(is_cut, limit, y), sides=np.where(is_cut, BELOW, sides))
