"""Cutting delimited text into rows of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from hmle.errors import InputError
from hmle.io.escapes import in_quotes
from hmle.io.numerals import is_missing, is_number

SAMPLE_LINES = 300
_DELIMITERS = "\t;,| "
_UNIT = re.compile(r"(?<=[A-Za-z]) (?=[(\[][^\d\s]\S*[)\]])")
_SHAPE = re.compile(r"(?i)(SRID=\d+;)?[a-z]+ ?(z|m|zm)? ?\(.*\d \S.*\)")  # whole, in well-known text


class Row(NamedTuple):
    line: int
    cells: Sequence[Any]
    quoted: bool = False  # whether its first cell is in quotation marks
    vouched: bool = False  # whether it is marked as data, by quotation marks around every cell or otherwise


def mostly_numbers(cells: Iterable[Any]) -> bool:
    """Whether there are numbers among the cells, and no more words than numbers."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return bool(filled) and 2 * sum(map(is_number, filled)) >= len(filled)


def column_names(cells: Sequence[Any]) -> list[str]:
    """A row read as a header, without a leading #."""
    names = ["" if cell is None else " ".join(str(cell).split()) for cell in cells]
    return [names[0].lstrip("# "), *names[1:]] if names[0] != "#" else names[1:]


def split_text(text: str, source: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows of delimited text, and the delimiter; " " stands for any run of blanks."""
    first, _, rest = text.partition("\n")
    if len(first) == 5 and first.lower().startswith("sep="):  # Excel's own hint
        text, delimiter = "\n" + rest, delimiter or first[4]
    delimiter = delimiter or _find_delimiter(text)
    rows: list[Row] = []
    try:
        rows.extend(_split(text, delimiter, strict=True))
    except csv.Error as error:
        # Blanks after a closing quote are harmless, but an unclosed quote swallows the rows below it.
        place = f"{source}, after line {rows[-1].line if rows else 0}"
        if "expected after" not in str(error):
            raise InputError(f"{place}: a quotation mark is never closed ({error})") from error
        rows = list(_split(text, delimiter))
    return rows, delimiter


def _split(text: str, delimiter: str, strict: bool = False) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        lines = (_UNIT.sub("", line).replace("\t", " ").strip() + "\n" for line in lines)
    record: list[str] = []

    def noted(line: str) -> str:
        record.append(line)
        return line

    reader = csv.reader(map(noted, lines), delimiter=delimiter, skipinitialspace=True, strict=strict)
    for cells in reader:
        if "".join(cells).strip():
            quoted = record[0].lstrip(" ").startswith('"')
            vouched = quoted and "".join(record).rstrip("\r\n") == delimiter.join(map(in_quotes, cells))
            yield Row(reader.line_num, tuple(cells), quoted, vouched)
        record.clear()


def _is_number_or_shape(cell: str) -> bool:
    return is_number(cell) or bool(_SHAPE.fullmatch(cell))


def _find_delimiter(text: str) -> str:
    """The delimiter that makes the header as wide as the data, and after that gives the most numbers."""
    sample = "".join(itertools.islice(io.StringIO(text[:100_000]), SAMPLE_LINES))

    def merit(delimiter: str) -> tuple[bool, bool, int, int]:
        try:
            rows = list(_split(sample, delimiter))
        except csv.Error:  # it cuts a quoted cell, and so lays bare a carriage return
            return False, False, -1, 0
        counts = [sum(map(_is_number_or_shape, row.cells)) for row in rows]
        if not any(counts):
            return False, False, 0, max((len(row.cells) for row in rows if delimiter != " "), default=0)
        widths = Counter(len(row.cells) for row, count in zip(rows, counts, strict=True) if count)
        width = widths.most_common(1)[0][0]
        top = next(i for i, row in enumerate(rows) if counts[i] and len(row.cells) == width)
        # One column is what any delimiter gives that is not there at all.
        headed = top > 0 and len(column_names(rows[top - 1].cells)) == width > 1
        # Cutting a label such as "site 4" at its blank would give more numbers too.
        regular = delimiter in "\t;|" and len(widths) == 1 and max(counts) > 1
        return headed, regular, sum(counts), 0

    return max(_DELIMITERS, key=merit)
