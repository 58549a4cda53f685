"""Well logs in the Log ASCII Standard, versions 1.2 and 2."""

import re
from dataclasses import replace

import numpy as np

from hmle.errors import InputError
from hmle.io.formats.base import Format, Request, make_table
from hmle.io.source import Source
from hmle.io.table import Table
from hmle.io.text import decode


def _read(source: Source, request: Request) -> Table:
    """The first curve, mostly depth, is the coordinate."""
    section, settings, curves, cells, lines = "", {}, [], [], []
    for number, line in enumerate(decode(source.read(16), source.name, request.encoding).split("\n"), 1):
        if (line := line.strip()).startswith("~"):
            section = line[1:2].upper()
        elif not line or line.startswith("#"):
            continue
        elif section == "A":  # a long record may be wrapped over several lines
            cells += (words := line.split())
            lines += [number] * len(words)
        elif entry := re.match(r"([^.]*)\.\S*\s*([^:]*)", line):
            curves += [entry[1].strip()] * (section == "C")
            settings[entry[1].strip().upper()] = entry[2].strip()
    if settings.get("VERS", "").startswith("3"):
        raise InputError(f"{source.name} is a well log of LAS version 3; save it as version 2, or as CSV")
    width, wrapped = len(curves), settings.get("WRAP", "").upper() == "YES"
    if not width or len(cells) % width or not (wrapped or lines[::width] == lines[width - 1 :: width]):
        raise InputError(f"{source.name} is a well log whose records do not all have its {width} curves")
    table = make_table(
        source, curves, list(np.array(cells, object).reshape(-1, width).T), np.array(lines[::width])
    )
    return replace(table, missing=(settings.get("NULL", ""),), points=(curves[0],))


FORMAT = Format(
    "a LAS well log", lambda s: re.match(r"(\s*#.*\n)*\s*~V", s.start, re.IGNORECASE), read_table=_read
)
