"""Geosoft XYZ files: comments after a slash, a marker before each survey line, and * for no value."""

import re

from hmle.io.formats.base import Format, Request
from hmle.io.formats.delimited import parse_table, text_cost
from hmle.io.source import Source
from hmle.io.table import Table
from hmle.io.text import decode

_MARKER = r"[ \t]*(?:line|tie|trend|base|test|random|special)[ \t]+[a-z]?\d[\w.:-]*[ \t,]*"
_NUMBERS = r"[ \t]*[-+.\d*][^\s,]*(?:[ \t,]+[^\s,]+){2,}"
_SIGNATURE = re.compile(rf"(?im)(?:^{_MARKER}|\A/.*)\n(?:[ \t]*(?:/.*)?\n)*{_NUMBERS}")
_DUMMY = re.compile(r"(?<![^\s,])\*(?![^\s,])")


def _read(source: Source, request: Request) -> Table:
    text = decode(source.read(text_cost(source)), source.name, request.encoding)
    # Blank lines take the place of what goes, so that messages count as the file does.
    lines = re.sub(rf"(?im)^{_MARKER}$", "", _DUMMY.sub("NA", text)).split("\n")
    comments = {place: line.strip(" \t/") for place, line in enumerate(lines) if line.lstrip()[:1] == "/"}
    for place in comments:
        lines[place] = ""
    top = next((place for place, line in enumerate(lines) if line.strip()), 0)
    header = request.header_row - 1 if request.header_row else _header(comments, top, lines[top])
    if header in comments:
        lines[header] = ("," if "," in lines[top] else " ").join(_cells(comments[header]))
    return parse_table("\n".join(lines), source, request)


def _header(comments: dict[int, str], top: int, first_row: str) -> int | None:
    """The last comment above the data that has a word for each column. Rules, dates and flights have not."""
    if not re.match(_NUMBERS, first_row):
        return None
    width = len(_cells(first_row))
    fitting = [place for place, text in comments.items() if place < top and len(_cells(text)) == width]
    named = [k for k in fitting if all(re.search(r"[^\W\d_]", name) for name in _cells(comments[k]))]
    # A row of units may follow the names.
    return next((place for place in reversed(named) if not comments[place].startswith(("(", "["))), None)


def _cells(line: str) -> list[str]:
    return re.findall(r"[^\s,]+", line)


FORMAT = Format("a Geosoft XYZ file", lambda source: _SIGNATURE.search(source.start), read_table=_read)
