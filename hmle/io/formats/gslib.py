"""GSLIB and Geo-EAS files: a title, the number of columns, a name on each line, and then the rows."""

import re
from dataclasses import replace
from typing import NamedTuple

from hmle.errors import InputError, warn
from hmle.geometry.grid import Grid, Lattice, as_grid
from hmle.io.formats import base
from hmle.io.formats.base import Format, Request
from hmle.io.formats.delimited import text_cost
from hmle.io.header import find_layout
from hmle.io.layout import split_text
from hmle.io.numerals import is_number
from hmle.io.source import Source
from hmle.io.table import Table
from hmle.io.text import decode
from hmle.names import GEOGRAPHIC, PLANE, PROJECTED, twins


class Preamble(NamedTuple):
    title: str
    sizes: list[float]  # after the count: a grid's nx ny nz, and then perhaps its origin and spacing
    names: list[str]
    body: str


def _preamble(text: str) -> Preamble | None:
    start = re.match(r"(.*)\n[ \t]*([1-9]\d{0,2})((?:[ \t]+[-+.\deE]+)*)[ \t]*\n", text)
    if not start or not all(map(is_number, start[3].split())):
        return None
    *names, body = text[start.end() :].split("\n", count := int(start[2]))
    first = body.lstrip().partition("\n")[0].split()
    if len(names) != count or len(first) != count or not all(map(is_number, first)):
        return None
    if any(is_number((name.split() or "0")[0]) for name in names):
        return None
    return Preamble(start[1], list(map(float, start[3].split())), [" ".join(n.split()) for n in names], body)


def _load(source: Source, request: Request) -> tuple[Preamble, Table]:
    preamble = _preamble(decode(source.read(text_cost(source)), source.name, request.encoding))
    assert preamble is not None
    rows = split_text("\n" * (len(preamble.names) + 2) + preamble.body, source.name, " ")[0]
    _, columns, lines = find_layout(rows, source.name, 0, by_blanks=True)
    return preamble, base.make_table(source, preamble.names, columns, lines)


def _read_grid(source: Source, request: Request) -> Grid:
    """x runs fastest, then y from the south, then z, and then the realisations."""
    (title, sizes, names, _), table = _load(source, request)
    if any(twins(names, pair) for pair in (PLANE, PROJECTED, GEOGRAPHIC)):
        raise InputError(f"{source.name} is a table of points, not a grid; hmle.GaussianProcess fits points")
    # SGeMS puts the size in the title.
    sizes = sizes or [float(n) for size in re.findall(r"\((\d+)x(\d+)x(\d+)\)", title) for n in size]
    if len(sizes) < 2 and len(names) > 1:
        raise InputError(
            f"{source.name} does not state the sizes of its grid ({len(table):,} cells). Write nx ny nz "
            f"after the {len(names)} on its second line, as in '{len(names)} {len(table)} 1 1' for one row"
        )
    values = table.parse(base.choose_array(dict.fromkeys(table.columns, (len(table),)), source, request))
    if len(sizes) < 2:
        warn(f"{source.name} does not state the size of its grid, so it was read as one series.")
        return as_grid(values)
    nx, ny, nz = (*map(int, sizes[:3]), 1)[:3]
    count, rest = divmod(len(values), nx * ny * nz)
    if rest:
        raise InputError(
            f"{source.name} has {len(values):,} values, which do not fill {nx} × {ny} × {nz} cells"
        )
    if count > 1 and not request.bands:
        raise InputError(f"{source.name} holds {count} realisations; choose one with band=")
    cells = base.take_bands(values.reshape(-1, nz, ny, nx)[slice(None) if count > 1 else 0], request.bands)
    origin, steps = (sizes[3:6], sizes[6:9]) if len(sizes) >= 9 else ([0.0] * 3, [1.0] * 3)
    kept = [column for column, n in enumerate(cells.shape[::-1]) if n > 1][::-1]
    lattice = Lattice.regular(cells.squeeze().shape, [steps[column] for column in kept])
    return Grid(cells.squeeze(), replace(lattice, origin=tuple(origin[column] for column in kept)))


FORMAT = Format(
    "a GSLIB file",
    lambda source: _preamble(source.start),
    read_table=lambda source, request: _load(source, request)[1],
    read_grid=_read_grid,
    choices=("variable", "bands"),
)
