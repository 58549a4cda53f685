"""A matrix written as text, with or without titles and labels."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmle.errors import InputError, warn
from hmle.geometry.grid import Grid, Lattice
from hmle.io.formats.base import Request
from hmle.io.layout import Row, mostly_numbers, split_text
from hmle.io.numerals import decimal_marks, is_missing, is_number, parse_number
from hmle.names import GEOGRAPHIC, PLANE, PROJECTED, role, twins
from hmle.runtime.progress import notify

_FEWEST_COLUMNS = 5  # a narrower matrix is far more likely to be a table of points
_GEOMETRY = re.compile(
    r"(?i)\b(cell ?size|spacing|resolution|d[xy]|[xy]_?(ll\w*|min|max|inc|0|origin)|origin|north|west)\b"
    r"\W*-?\d"
)


class Matrix(NamedTuple):
    values: np.ndarray
    row_labels: np.ndarray | None
    column_labels: np.ndarray | None


def parse_matrix(text: str, source: str, request: Request) -> Grid:
    """The numbers, with NaN in the gaps. An evenly spaced first row or column holds coordinates."""
    rows, delimiter = split_text(text, source, request.delimiter)
    body = _body([row for row in rows if not _is_comment(row)], source)
    if delimiter != " ":
        body = _with_empty_rows(body, text.split("\n"), delimiter, source)
    cells = _rectangle(body, source)
    matrix = _without_labels(_numbers(cells, body, source, request.decimal), source)
    height, width = matrix.values.shape
    if 1 < width < _FEWEST_COLUMNS < height:
        raise _table_of_points(source)
    above = text.split("\n", body[0].line - 1)[: body[0].line - 1]
    hint = next((line.strip() for line in above if _GEOMETRY.search(line)), None)
    if hint and request.spacing is None and matrix.column_labels is None:
        warn(
            f"{source} has a header that hmle does not read ({hint[:60]!r}), so the spacing is 1. "
            "Set spacing=."
        )
    return _as_grid(matrix)


def _as_grid(matrix: Matrix) -> Grid:
    values, *labels = matrix
    axes = [(0.0, 1.0) if along is None else (along[0], np.diff(along).mean()) for along in labels]
    kept = [axis for axis in (0, 1) if values.shape[axis] > 1] or [0]
    origin, steps = (tuple(float(axes[axis][part]) for axis in kept) for part in (0, 1))
    lattice = Lattice.regular([values.shape[axis] for axis in kept])
    return Grid(values.reshape(lattice.shape), replace(lattice, steps=steps, origin=origin))


def _table_of_points(source: str) -> InputError:
    return InputError(
        f"{source} looks like a table of points, not a matrix with a number in each cell; "
        "hmle.GaussianProcess fits points"
    )


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%")) and not is_missing(row.cells[0])


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def _is_data(row: Row) -> bool:
    """Numbers and gaps, after a possible row name."""
    cells = row.cells[len(row.cells) > 1 :]
    if all(map(is_missing, cells)):
        return not _is_word(row.cells[0])
    return mostly_numbers(cells)


def _body(rows: list[Row], source: str) -> list[Row]:
    """The rows between any titles or column names and any footnotes."""
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0

    named = 2 * sum(_is_word(row.cells[0]) for row in rows if _is_data(row)) > len(rows)

    def belongs(row: Row) -> bool:
        # A title may hold a number, and a spreadsheet pads it to the full width.
        is_title = not named and _is_word(row.cells[0]) and 2 * sum(map(is_number, row.cells)) < width
        return _is_data(row) and 2 * len(row.cells) > width and not is_title

    first = next((i for i, row in enumerate(rows) if belongs(row)), None)
    if first is None:
        raise InputError(f"{source} holds no matrix of numbers")
    header = rows[first - 1].cells if first else ()
    if len(set(map(role, header)) - {None}) > 1 or any(
        twins(header, pair) for pair in (PLANE, PROJECTED, GEOGRAPHIC)
    ):
        raise _table_of_points(source)
    last = next(i for i in reversed(range(len(rows))) if _is_data(rows[i]))
    return rows[first : last + 1]


def _with_empty_rows(body: list[Row], lines: list[str], delimiter: str, source: str) -> list[Row]:
    """Put back the rows that are all gaps, as leaving one out would move every row below it."""
    width = len(body[-1].cells)
    empty = [
        Row(number, ("",) * width)
        for number in range(body[0].line, body[-1].line)
        if not lines[number - 1].strip(f'{delimiter} "') and lines[number - 1].count(delimiter) == width - 1
    ]
    if empty:
        warn(f"{source}: {len(empty)} empty rows were read as gaps, the first on line {empty[0].line}")
    return sorted(body + empty)


def _rectangle(body: list[Row], source: str) -> np.ndarray:
    """The cells, without the columns of names, remarks or blanks on either side."""
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    rows = [row.cells for row in body]
    if len(rows[0]) == width - 1 and _steps_evenly([parse_number(cell, ".") for cell in rows[0]]):
        rows[0] = ("", *rows[0])  # labels without a corner cell
    for row, cells in zip(body, rows, strict=True):
        if len(cells) < width or "".join(cells[width:]).strip():
            raise InputError(
                f"{source}, line {row.line}: {len(cells)} cells where the other rows have {width}; "
                "write NaN in each gap"
            )
    table = np.array([cells[:width] for cells in rows], object)
    while table.shape[1] > 1 and _is_margin(table[:, 0]):
        table = table[:, 1:]
    while table.shape[1] > 1 and _is_margin(table[:, -1]):
        table = table[:, :-1]
    if table.shape[1] < width:
        notify(f"{source}: {width - table.shape[1]} columns at the sides hold no numbers and were left out")
    return table


def _is_margin(column: np.ndarray) -> bool:
    return not "".join(column).strip() or (any(map(_is_word, column)) and not any(map(is_number, column[1:])))


def _numbers(cells: np.ndarray, body: list[Row], source: str, decimal: str | None) -> np.ndarray:
    decimal = decimal or _decimal_mark(cells, source)
    values = np.empty(cells.shape)
    for out, texts, row in zip(values, cells, body, strict=True):
        if decimal == ".":
            with suppress(ValueError):
                out[:] = texts
                continue
        for column, text in enumerate(texts):
            number = parse_number(text, decimal)
            is_corner = (
                row is body[0]
                and column == 0
                and _steps_evenly([parse_number(t, decimal) for t in texts[1:]])
            )
            if number is None and not (is_missing(text) or is_corner):
                raise InputError(f"{source}, line {row.line}: {text.strip()!r} is not a number")
            out[column] = np.nan if number is None else number
    return values


def _decimal_mark(cells: np.ndarray, source: str) -> str:
    with_comma = [cell for cell in cells.flat if "," in cell and is_number(cell)]
    if not with_comma:
        return "."
    marks = decimal_marks(with_comma[:1000])
    if len(marks) != 1:
        marks = decimal_marks(cells.flat)
    if len(marks) != 1:
        raise InputError(f"{source}: the comma in {with_comma[0]!r} could be read two ways; set decimal=")
    return marks.pop()


def _steps_evenly(labels: Sequence[float | None] | np.ndarray) -> bool:
    steps = np.diff(np.array(labels, float))
    return len(steps) >= 4 and bool(np.abs(steps - steps.mean()).max() < 0.02 * abs(steps.mean()))


def _without_labels(values: np.ndarray, source: str) -> Matrix:
    top = len(values) > 1 and _steps_evenly(values[0, 1:])
    left = values.shape[1] > 1 and _steps_evenly(values[1:, 0])
    # A smooth field may step evenly too, but then so do the next row and column, and by as much.
    top = top and not np.allclose(np.diff(values[0, 1:]), np.diff(values[1, 1:]), rtol=0.5, atol=0)
    left = left and not np.allclose(np.diff(values[1:, 0]), np.diff(values[1:, 1]), rtol=0.5, atol=0)
    rows, columns = slice(int(top), None), slice(int(left), None)
    matrix = Matrix(
        values[rows, columns], values[rows, 0] if left else None, values[0, columns] if top else None
    )
    for name, labels in (("column", matrix.row_labels), ("row", matrix.column_labels)):
        if labels is not None:
            if not _steps_evenly(labels):
                raise InputError(
                    f"{source}: the first {name} looks like coordinates, but its first one is off"
                )
            notify(f"{source}: the first {name} steps evenly, and was read as coordinates")
    return matrix
