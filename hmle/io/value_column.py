"""Which column of a table holds the values."""

from collections.abc import Sequence

from hmle import names
from hmle.errors import InputError, warn
from hmle.io import companions, coordinates
from hmle.io.numerals import is_missing, is_number
from hmle.io.row_numbers import counts_rows
from hmle.io.table import Table


def find_value(table: Table, unused: Sequence[str], coords: Sequence[str]) -> str:
    """The one column of measurements among the `unused` ones; failing that, the one of presences."""
    free = [name for name in unused if name not in (*coords, *table.points)]
    pairs = coordinates.other_pairs(table, free, coords)
    parts = [name for name in pairs if names.is_compass_point(name)]
    candidates = [name for name in free if name not in pairs] or parts
    candidates = candidates or [name for name in table.columns if table._presence_words(name)]
    candidates = [name for name in candidates if names.role(name) == "value"] or candidates
    if len(candidates) > 1:
        candidates = [name for name in candidates if not _is_aside(table, name)] or candidates
    if len(candidates) > 1:
        raise InputError(
            f"{table.source}: any of {', '.join(candidates)} could be the value; choose with value="
        )
    if not candidates:
        raise InputError(
            f"{table.source} has no column of numbers beside the coordinates; its columns are "
            f"{', '.join(table.columns)}. Name the values with value="
        )
    if parts:
        warn(
            f"{table.source}: {candidates[0]} was taken as the value, not {' or '.join(parts)}. "
            "Choose with value=."
        )
    return candidates[0]


def _is_aside(table: Table, name: str) -> bool:
    # Ones and zeros under "detected" may well be presences.
    is_companion = companions.is_companion(table, name) and names.words(name) != ["detected"]
    return is_companion or counts_rows(table, name) or _is_note(table, name)


def _is_note(table: Table, name: str) -> bool:
    """A number or two beside a long table, of which the first was taken for a name."""
    return (
        len(table) >= 10
        and sum(not is_missing(cell) for cell in table._cells(name)[:1000]) < 3
        and is_number(name)
    )
