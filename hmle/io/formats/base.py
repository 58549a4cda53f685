"""What a format is, what its readers are asked for, and what its writers are given."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hmle.errors import InputError, require
from hmle.geometry.grid import Grid
from hmle.io.numerals import is_missing
from hmle.io.points import as_wkb
from hmle.io.source import Source
from hmle.io.table import Table
from hmle.names import fold

Arrays = dict[str, np.ndarray]
BYTES_PER_CELL = 32  # of a grid while it is read: the stored value, its mask, and copies in double precision
_OTHER_KIND = {
    "read_table": "not a table of points; hmle.whittle reads grids",
    "read_grid": "not a grid; hmle.GaussianProcess fits points",
}


class SeveralGridsError(InputError):
    """A file's grids, of which none was chosen."""

    names: Sequence[str] = ()


class SeveralTimesError(InputError):
    """A grid's layers through time, of which none was chosen."""

    times: np.ndarray  # dates or numbers


class Request(NamedTuple):
    """The options of `read_table` and `read_grid`. A reader heeds those that its format has."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    layer: str | None = None
    missing: tuple[str, ...] = ()
    variable: str | None = None
    bands: tuple[int, ...] = ()
    select: Mapping[str, Any] = {}
    spacing: Any = None
    values: bool = True  # False if only a grid's geometry is wanted


class Rows(NamedTuple):
    """A table to write, and where its rows lie."""

    columns: Arrays
    points: np.ndarray | None = None  # x first
    crs: str | None = None
    implied: Sequence[str] = ()  # columns that only repeat the points
    degrees: bool = False  # whether the points are named as longitude and latitude
    shapes: np.ndarray | None = None  # shapely polygons, in place of points

    def geometry(self) -> tuple[np.ndarray, list[str]]:
        """Each row's well-known binary, and the names of their types."""
        if self.shapes is not None:
            import shapely

            kinds = {shape.geom_type + " Z" * shape.has_z for shape in self.shapes}
            return shapely.to_wkb(self.shapes, flavor="iso"), sorted(kinds)
        assert self.points is not None
        return as_wkb(self.points), ["Point Z" if self.points.shape[1] == 3 else "Point"]


class Layers(NamedTuple):
    """A grid to write. Its axes are in the order of the layers' dimensions: x last."""

    layers: Arrays
    axes: Arrays
    crs: str | None = None


class Strip(NamedTuple):
    """Some rows of a map, at all of any times."""

    rows: slice
    layers: Arrays


class Format(NamedTuple):
    """A row of the table of formats."""

    name: str  # with its article, for messages
    signature: Callable[[Source], object]  # whether a file's content is of this format
    suffixes: tuple[str, ...] = ()  # under which it is written
    read_table: Callable[[Source, Request], Table] | None = None
    read_grid: Callable[[Source, Request], Grid] | None = None
    write_table: Callable[[Path, Rows], None] | None = None
    write_grid: Callable[[Path, Layers], None] | None = None
    # The same from strips, for a map with these names of layers. Rows that no strip has are empty.
    stream_grid: Callable[[Path, Layers, Iterable[Strip]], None] | None = None
    extra: str = ""
    read_needs: tuple[str, ...] = ()  # the modules from that extra
    write_needs: tuple[str, ...] = ()
    choices: tuple[str, ...] = ()  # which of sheet, layer, variable, bands and select apply
    check: Callable[[Path, tuple[int, ...]], None] | None = None  # refuses an output of this shape
    companions: tuple[str, ...] = ()  # files that belong to an output, as "{name}.ovr" or "{stem}.prj"
    parts: Callable[[Source], Iterable[Path]] | None = None  # the other files that an input is read from
    layers: Callable[[Source], dict[str, str | None]] | None = None  # with the geometry that each holds
    placed: bool = False  # whether an output is of little use without a coordinate system
    row_bytes: float = 0  # of memory, that writing takes for each row beside its numbers
    typed: bool = True  # whether it tells numbers from text
    advice: str = ""  # for a format that is only recognised

    def require(self, modules: Sequence[str]) -> None:
        """Name the extra if one of these modules is missing."""
        for module in modules:
            require(module, self.extra)


def starts_with(*magic: bytes) -> Callable[[Source], bool]:
    """The signature of a format whose files begin in one of these ways."""
    return lambda source: source.head.startswith(magic)


def other_kind(source: Source, what: str, job: str) -> InputError:
    """The error for points where `job` is "read_grid", or for a grid where it is "read_table"."""
    return InputError(f"{source.name} is {what}; it is {_OTHER_KIND[job]}")


def unique_names(names: Sequence[str] | None, empty: Sequence[bool]) -> dict[str, int]:
    """A name of its own for each column's position, without those that have neither name nor content."""
    named: dict[str, int] = {}
    for place, is_empty in enumerate(empty):
        name = "" if names is None else names[place]
        if name or not is_empty:
            name = name or (f"column{place + 1}" if names is None else f"unnamed_{place + 1}")
            while name in named:
                name += f" ({place + 1})"
            named[name] = place
    return named


def make_table(
    source: Source,
    names: Sequence[str] | None,
    columns: Sequence[Any],
    lines: np.ndarray | None = None,
    *,
    rows: int | None = None,
    word: str = "row",
) -> Table:
    """A table of these columns. A format without lines has its rows counted from 1."""
    places = unique_names(names, [len(cells) > 0 and all(map(is_missing, cells)) for cells in columns])
    if lines is None:
        lines = 1 + np.arange(len(columns[0]) if rows is None else rows)
    else:
        word = "line"
    named = {name: columns[place] for name, place in places.items()}
    return Table(source.name, named, lines, names is not None, _row_word=word)


def choose_array(shapes: Mapping[str, tuple[int, ...]], source: Source, request: Request) -> str:
    """The named array of numbers, or the only one of the most dimensions."""
    ranks = {name: sum(n > 1 for n in shape) for name, shape in shapes.items()}
    if not any(ranks.values()):
        raise InputError(f"{source.name} holds no array of numbers")
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    if request.variable is None and len(best) > 1 and request.values:
        error = SeveralGridsError(
            f"{source.name} holds several grids ({', '.join(best)}); choose one with variable="
        )
        error.names = best
        raise error
    if request.variable is not None and request.variable not in ranks:
        raise InputError(f"{source.name} has no variable {request.variable!r}; it holds {', '.join(ranks)}")
    return request.variable or best[0]


def choose_layer(layers: Mapping[str, str | None], source: str, name: str | None, shapes: str) -> str:
    """The named layer, or the only one with such `shapes`, or failing that with any."""
    if not layers:
        raise InputError(f"{source} holds no layer of features")
    if name is not None:
        found = [layer for layer in layers if fold(layer) == fold(name)]
    else:
        found = [layer for layer, kind in layers.items() if shapes in (kind or "")]
        found = found or [layer for layer, kind in layers.items() if kind] or list(layers)
    if len(found) != 1:
        raise InputError(f"{source} has the layers {', '.join(layers)}; choose one with layer=")
    return found[0]


def take_bands(array: Any, bands: Sequence[int]) -> Any:
    """One layer, by its place from 1 along each of the first axes."""
    for band in bands:
        if array.ndim < 3 or not 1 <= band <= len(array):
            raise InputError(f"there is no band {band} in an array of shape {array.shape}")
        array = array[band - 1]
    return array


def reserve_cells(source: Source, shape: Sequence[int]) -> None:
    """Refuse a grid from its declared size."""
    source.reserve(BYTES_PER_CELL * np.prod(shape, dtype=float), f"the {' × '.join(map(str, shape))} cells")
