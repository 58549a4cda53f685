"""Large tables of text. Their first lines tell the dialect, and pandas parses the rest.

Anything irregular further down, such as a footnote or a word among numbers, leaves the whole file to the
careful reader, so that both give the same table.
"""

import csv
import io
import re
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.io.escapes import unescaped
from hmle.io.formats.base import Request, unique_names
from hmle.io.header import find_layout, is_total
from hmle.io.layout import SAMPLE_LINES, split_text
from hmle.io.numerals import MISSING_WORDS, decimal_marks, is_missing, is_number
from hmle.io.parsed_columns import ParsedColumns
from hmle.io.source import Source
from hmle.io.table import Table

_SMALL = 2**17  # bytes, up to which the careful reader is quick
_COST_AT_ONCE = 2  # the memory of reading a file whole, over that of reading it in blocks
_BYTES_PER_NUMBER, _BYTES_PER_TEXT = 16, 80
# Before version 3.1, pandas rounds the last digit wrongly unless it is asked not to.
_EXACT = {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}


class Irregular(Exception):
    """The file needs the careful reader."""


class Dialect(NamedTuple):
    names: list[str] | None
    numeric: list[bool]
    delimiter: str
    decimal: str
    encoding: str
    gaps: list[str]
    first_line: int
    cost: float  # bytes of memory for each byte of the file


def read_bulk(source: Source, request: Request) -> Table | None:
    """The table, or None if the file is small or irregular."""
    remarks: list[str] = []
    if len(source.head) < _SMALL:
        return None
    try:
        dialect = _find_dialect(source, request, remarks)
        *columns, lines = _at_once(source, dialect) or _joined(
            [_numbers(*block, dialect) for block in _blocks(source, dialect)]
        )
        _check_end([cells[-1] for cells in columns], dialect)
    except Irregular:
        return None
    for remark in remarks:
        warn(remark)
    places = unique_names(dialect.names, [all(map(is_missing, cells)) for cells in columns])

    @cache
    def spelled() -> list[np.ndarray]:
        source.reserve(_BYTES_PER_TEXT * len(lines) * len(columns), "the cells as text")
        as_text = dialect._replace(numeric=[False] * len(columns))
        return _joined([_parse(block, len(own), as_text) for block, own in _blocks(source, dialect)])

    parsed = {name: columns[place] for name, place in places.items()}
    cells = ParsedColumns(parsed, lambda name: spelled()[places[name]][lines - dialect.first_line])
    return Table(source.name, cells, lines, dialect.names is not None)


def _find_dialect(source: Source, request: Request, remarks: list[str]) -> Dialect:
    head, encoding = source.head.split(b"\n", SAMPLE_LINES)[:-1], request.encoding or "utf-8"
    try:
        text = b"\n".join(head).decode(encoding).removeprefix("\ufeff") + "\n"
        if "\r" in (text := text.replace("\r\n", "\n")) or "\0" in text or text.count("\n") != len(head):
            raise Irregular
        rows, delimiter = split_text(text, source.name, request.delimiter)
        layout = find_layout(
            rows, source.name, request.header_row, by_blanks=delimiter == " ", remark=remarks.append
        )
    except (InputError, UnicodeError, LookupError) as error:
        raise Irregular from error
    gaps = [*(form(word) for word in MISSING_WORDS for form in (str.lower, str.upper)), "NaN", "None"]
    gaps += [code for code in request.missing if not is_number(code)]
    marks = {request.decimal} if request.decimal else decimal_marks(np.ravel(layout.columns))
    if len(layout.lines) < 10 or len(marks) > 1 or not delimiter.isascii():
        raise Irregular
    decimal = marks.pop() if marks else "."
    number = re.compile(rf"\s*[+-]?(\d+[{decimal}]?\d*|[{decimal}]\d+)([eE][+-]?\d+)?\s*")
    filled = [[cell for cell in cells if cell not in gaps] for cells in layout.columns]
    numeric = [bool(cells) and all(map(number.fullmatch, cells)) for cells in filled]
    # A delimiter may close each row, though not the header.
    spare = max(len(rows[-1].cells) - len(numeric), 0)
    if not any(numeric) or decimal == delimiter:
        raise Irregular
    row_bytes = sum(_BYTES_PER_NUMBER if plain else _BYTES_PER_TEXT for plain in (*numeric, True))
    return Dialect(
        None if layout.header is None else [*unescaped(layout.header), *[""] * spare],
        numeric + [False] * spare,
        *(delimiter, decimal, encoding, gaps, int(layout.lines[0])),
        cost=row_bytes * len(head) / sum(len(line) + 1 for line in head),
    )


def _blocks(source: Source, dialect: Dialect) -> Iterator[tuple[bytes, np.ndarray]]:
    """The body in pieces of whole lines, each with the numbers of its lines."""
    line, rest, skip = dialect.first_line, b"", dialect.first_line - 1
    for chunk in source.chunks(dialect.cost):
        chunk = chunk.split(b"\n", skip)[-1] if skip else chunk
        end, skip = chunk.rfind(b"\n") + 1, 0
        if not end:
            rest += chunk
            continue
        block, rest = rest + chunk[:end], chunk[end:]
        count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))  # faster than bytes.count
        yield block.removeprefix(b"\xef\xbb\xbf"), np.arange(line, line + count)
        line += count
    if rest:
        yield rest + b"\n", np.array([line])


def _read_csv(file: Any, dialect: Dialect, **options: Any) -> pd.DataFrame:
    """A row for each line, be it blank."""
    try:
        return pd.read_csv(
            file,
            sep=r"\s+" if dialect.delimiter == " " else dialect.delimiter,
            decimal=dialect.decimal,
            encoding=dialect.encoding,
            header=None,
            dtype={k: float if plain else object for k, plain in enumerate(dialect.numeric)},
            na_values={k: dialect.gaps for k, plain in enumerate(dialect.numeric) if plain},
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            **_EXACT | options,
        )
    except ValueError as error:
        raise Irregular from error


def _at_once(source: Source, dialect: Dialect) -> list[np.ndarray] | None:
    """As `_numbers`, for a whole plain file of full rows of numbers. Given a path, pandas is fastest."""
    plain = source.is_plain and all(dialect.numeric) and dialect.decimal == "."
    if not plain or not source.has_room(_COST_AT_ONCE * dialect.cost * source.size):
        return None
    try:
        skipped = {"skiprows": dialect.first_line - 1, "quoting": csv.QUOTE_NONE, "compression": None}
        frame = _read_csv(source.path.resolve(), dialect, **skipped)
    except Irregular:
        return None
    if frame.shape[1] != len(dialect.numeric) or frame.iloc[:, -1].hasnans:
        return None
    return [*(cells.to_numpy() for _, cells in frame.items()), dialect.first_line + np.arange(len(frame))]


def _parse(block: bytes, count: int, dialect: Dialect) -> list[np.ndarray]:
    """A cell for each line and column."""
    width = len(dialect.numeric)
    # A first row of the right width makes any wider one an error.
    frame = _read_csv(io.BytesIO(dialect.delimiter.join("0" * width).encode() + b"\n" + block), dialect)
    if frame.shape != (count + 1, width) or b"\0" in block:
        raise Irregular
    restore: Any = unescaped if b"'" in block else np.asarray
    return [
        cells.to_numpy()[1:] if plain else restore(cells.to_numpy(object, na_value="")[1:])
        for (_, cells), plain in zip(frame.items(), dialect.numeric, strict=True)
    ]


def _numbers(block: bytes, numbers: np.ndarray, dialect: Dialect) -> list[np.ndarray]:
    """The columns of a block without its blank lines, and then the numbers of its lines."""
    columns, kept = _parse(block, len(numbers), dialect), np.ones(len(numbers), bool)
    texts = [cells for cells, plain in zip(columns, dialect.numeric, strict=True) if not plain]
    if dialect.decimal == "," and block.count(b".") > sum("".join(cells).count(".") for cells in texts):
        raise Irregular  # a point among decimal commas
    if any(mark in block and b"\n" + mark in b"\n" + block for mark in (b"#", b">")):
        raise Irregular  # a comment
    last = columns[-1]
    # Only a row that ends early can be blank, or lack a cell.
    if (short := np.flatnonzero(np.isnan(last) if dialect.numeric[-1] else last == "")).size:
        lines, blanks = block.split(b"\n"), b' \t\r"' + dialect.delimiter.encode()
        kept[short] = [bool(lines[row].strip(blanks)) for row in short]
        if dialect.delimiter == " " and any(0 < len(lines[row].split()) < len(columns) for row in short):
            raise Irregular
    rows = slice(None) if kept.all() else kept
    return [cells[rows] for cells in (*columns, numbers)]


def _check_end(cells: list[Any], dialect: Dialect) -> None:
    """The last row may be a footnote or a total."""
    numbers = [cell for cell, plain in zip(cells, dialect.numeric, strict=True) if plain]
    if is_total(cells) or np.isnan(numbers).all():
        raise Irregular


def _joined(blocks: list[list[np.ndarray]]) -> list[np.ndarray]:
    """Each column in turn, so that only one exists twice."""
    return [np.concatenate([block.pop(0) for block in blocks]) for _ in range(len(blocks[0]))]
