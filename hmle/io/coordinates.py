"""Which columns of a table are its coordinates. A guess needs evidence from the names or the numbers."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hmle import names as spelling
from hmle.errors import InputError, warn
from hmle.geometry.crs import as_crs
from hmle.geometry.metric import DEGREE_LIMITS, could_be_degrees, embed
from hmle.io.companions import is_companion
from hmle.io.row_numbers import counts_rows, is_saved_index
from hmle.io.table import Table
from hmle.names import GEOGRAPHIC, PLANE, PROJECTED, is_label, is_pair, role

_SAMPLE = 100_000
_IN_ORDER = 0.6  # the excess of steps that go one way, in a log that may start anew for each hole
_UNITS_IN_A_KM = np.array([1, 1000, 3281])


def usable_columns(table: Table) -> list[str]:
    """The columns of measurements, without identifiers."""
    return [name for name in table.numeric_columns if not (is_label(name) or is_saved_index(table, name))]


def given_coordinates(table: Table, coords: Sequence[str]) -> tuple[str, ...]:
    """The columns that a user names, with longitude before latitude."""
    names = tuple(map(table.resolve, [coords] if isinstance(coords, str) else coords))
    if not 1 <= len(names) <= 3:
        raise InputError(f"coords= names {len(names)} columns, but the limit is 3 dimensions")
    if len(set(names)) < len(names):
        raise InputError(f"coords= names a column twice: {', '.join(names)}")
    return names[::-1] if is_pair(names[::-1], GEOGRAPHIC) else names


def declared_coordinates(table: Table, fitted: Sequence[str] | None = None) -> tuple[str, ...]:
    """The coordinates that a geometry gives: for a fit, or in the order of those `fitted` before."""
    if table._shapes:
        raise InputError(
            f"the sites must be single points, but {table._shapes}. Take the shapes' centroids first, "
            "or name columns of coordinates"
        )
    points = table.points
    if fitted is not None:
        if not len(points) >= len(fitted) >= min(2, len(points)):
            raise InputError(f"the model has {len(fitted)} coordinates, but {table.source} has {len(points)}")
        return (*points[:2][:: -1 if spelling.is_north_first(fitted) else 1], *points[2 : len(fitted)])
    if table.crs and as_crs(table.crs).is_geocentric:  # its z is no height
        return points
    if len(points) < 3 or np.nanmin(heights := table.parse(points[2])) == np.nanmax(heights):
        return points[:2]
    if not is_pair(points[:2], GEOGRAPHIC) and _stacked(table, points[:2], points[2]):
        return points
    warn(f"{table.source}: the points' z is not used. For 3-D, give x, y and z as the coordinates.")
    return points[:2]


def site_columns(table: Table, coords: Sequence[str] | None = None) -> tuple[str, ...]:
    """The coordinates of a table that need hold no values."""
    if coords:
        return given_coordinates(table, coords)
    numeric = usable_columns(table)
    if found := _evident(table, list(table.columns)) or (tuple(numeric) if len(numeric) <= 2 else ()):
        return found
    raise InputError(f"cannot tell the coordinates among {', '.join(table.columns)}; name them with coords=")


def find_coordinates(
    table: Table, free: list[str], value: str | None, taken: Sequence[str]
) -> tuple[str, ...]:
    """The coordinates of a table with values. `free` are the measurements that are not `taken` yet."""
    pair = _evident(table, [name for name in table.columns if name != value])
    # With nothing else beside them, x and y are a position on a line and its value.
    if not pair or not (value or table.points or tuple(map(role, table.columns)) != PLANE):
        free = [name for name in free if not is_companion(table, name)]
        return _log_axis(table, free, value, taken) or _unnamed_coordinates(table, free, value)
    if pair == table.points[: len(pair)] or is_pair(pair, GEOGRAPHIC) or not _by_role(table, "value"):
        return pair
    depths = [name for name in free if spelling.is_depth(name) and _stacked(table, pair, name)]
    third = _by_role(table, "z", free) or (depths[0] if len(depths) == 1 else None)
    return (*pair, third) if third else pair


def match_coordinates(
    table: Table,
    fitted: Sequence[str],
    coords: Sequence[str] | None = None,
    others: Sequence[tuple[str, str]] = (),
) -> tuple[str, ...]:
    """The columns of a second table that stand for the coordinates named `fitted` in a first one.

    `others` are the kinds of coordinates that will do too, as they can be transformed.
    """
    if coords:
        found = given_coordinates(table, coords)
        if len(found) != len(fitted):
            raise InputError(f"coords= names {len(found)} columns, but {len(fitted)} are needed")
        # Names that the fit had mean what they meant there.
        same = tuple(filter(None, map(table.find, fitted)))
        if table.has_header and set(same) == set(found) and role(fitted[0]) not in PLANE:
            return same
        return found
    numeric = [name for name in table.columns if name in usable_columns(table) or table.kind(name) == "date"]
    matches = [table.find(name) for name in fitted]
    matches = [
        own if own and not is_saved_index(table, own) else _by_role(table, role(name))
        for name, own in zip(fitted, matches, strict=True)
    ]
    if (table.points or table._shapes) and (table.crs or not all(matches)):
        return declared_coordinates(table, fitted)
    if all(matches) and (table.has_header or len(numeric) != len(fitted)):
        return tuple(filter(None, matches))
    nameless = all(re.fullmatch(r"column\d+", name) for name in fitted)
    for order in (1, -1):
        # Degrees and planar coordinates never stand in for each other.
        kinds = [GEOGRAPHIC] if is_pair(fitted[::order], GEOGRAPHIC) else []
        if (nameless and len(fitted) == 2) or any(is_pair(fitted[::order], p) for p in (PLANE, PROJECTED)):
            kinds = [PLANE, PROJECTED]
        if kinds and (pair := _named_pair(table, list(table.columns), kinds)):
            return pair[::order]
    if len(fitted) == 2 and (pair := _named_pair(table, list(table.columns), others)):
        return pair[:: -1 if spelling.is_north_first(fitted) else 1]
    unnamed = not table.has_header or (nameless and not _named_pair(table, list(table.columns)))
    if unnamed and len(numeric) - len(fitted) in (0, 1):
        return tuple(numeric[: len(fitted)])
    raise InputError(
        f"{table.source} has no columns for the coordinates {', '.join(fitted)}; its columns are "
        f"{', '.join(table.columns)}. Name them with coords="
    )


def read_sites(table: Table, coords: Sequence[str], metric: str = "euclidean") -> np.ndarray:
    """The coordinates, of shape (n, d), with NaN where one is missing."""
    X = np.empty((len(table), len(coords)))
    for column, name in zip(X.T, coords, strict=True):
        column[:] = table.numbers(name)
    if metric == "sphere" and len(coords) == 2:
        for name, degrees, (kind, limit) in zip(coords, X.T, DEGREE_LIMITS.items(), strict=True):
            if (outside := np.flatnonzero(np.abs(degrees) > limit)).size:
                raise InputError(
                    f"{table.place(outside[0])}: the {kind} {degrees[outside[0]]:g} in column {name} is "
                    f"beyond ±{limit}. Are the columns swapped, or not in degrees (metric='euclidean')?"
                )
            if re.search(r"\b(w|s|west|south)$", spelling.fold(name)) and not (degrees < 0).any():
                warn(f"{table.source}: {name} was read as degrees east or north. If it is not, negate it.")
    return X


def other_pairs(table: Table, among: Sequence[str], coords: Sequence[str]) -> list[str]:
    """The columns that give the sites' places once more, in other systems."""
    found: list[str] = []
    for kind in (PLANE, PROJECTED, GEOGRAPHIC):
        exact = [name for name in among if role(name) in kind]
        found += exact if len(set(map(role, exact))) == 2 else []
        pairs = [
            pair
            for pair in spelling.twins(among, kind)
            if kind == GEOGRAPHIC or _follows(table, pair, coords)
        ]
        found += [name for pair in pairs for name in pair]
    return list(dict.fromkeys(found))


def _follows(table: Table, pair: Sequence[str], coords: Sequence[str]) -> bool:
    """Whether two columns are nearly linear in the coordinates."""
    if (values := _peek(table, *pair, *coords)) is None or len(values) < 5:
        return False
    given, known = np.hsplit(values - values.mean(axis=0), [2])
    misfit = given - known @ np.linalg.lstsq(known, given)[0]
    return bool((misfit.std(axis=0) < 0.1 * given.std(axis=0)).all())


def _evident(table: Table, among: Sequence[str]) -> tuple[str, ...] | None:
    """A geometry's coordinates, or a pair of names. A geometry without a system yields to names."""
    own = [name for name in among if name not in table._derived]
    if table.points and table.crs:
        return declared_coordinates(table)
    pair = _named_pair(table, own)
    return pair or (declared_coordinates(table) if table.points or table._shapes else None)


def _by_role(table: Table, wanted: str | None, among: Sequence[str] | None = None) -> str | None:
    found = [name for name in (table.columns if among is None else among) if wanted and role(name) == wanted]
    found = [name for name in found if not is_saved_index(table, name)]
    if len(found) > 1:
        found = [name for name in found if not counts_rows(table, name)]
    if len(found) > 1:
        raise InputError(f"{table.source}: {' and '.join(found)} could each be {wanted}; choose with coords=")
    return found[0] if found else None


def _named_pair(
    table: Table, among: Sequence[str], kinds: Sequence[tuple[str, str]] = (PLANE, PROJECTED, GEOGRAPHIC)
) -> tuple[str, ...] | None:
    """Plain spellings come before longer names, and of those a plane's before the sphere's."""
    among = [name for name in among if not is_saved_index(table, name)]
    roles = set(map(role, among))
    loose = {kind: spelling.twins([n for n in among if table.kind(n) != "category"], kind) for kind in kinds}
    degrees = next(iter(loose.get(GEOGRAPHIC, ())), None)
    for kind in kinds:
        if roles.issuperset(kind):
            pair = tuple(filter(None, (_by_role(table, wanted, among) for wanted in kind)))
            if kind == GEOGRAPHIC or not degrees or _is_projection(table, pair, degrees):
                return pair
    for kind in sorted(kinds, key=GEOGRAPHIC.__ne__):
        pairs = [pair for pair in loose[kind] if kind != GEOGRAPHIC or _in_degrees(table, pair)]
        if len(pairs) > 1:
            choices = " or ".join(map(",".join, pairs))
            raise InputError(f"{table.source}: the coordinates could be {choices}; choose with coords=")
        if pairs:
            return pairs[0]
    return None


def _peek(table: Table, *names: str) -> np.ndarray | None:
    """The first rows of some columns; None where they hold anything but numbers."""
    head = {name: table._cells(name)[:_SAMPLE] for name in names}
    part = Table("", head, table.lines[:_SAMPLE], True, table.decimal, table.missing, table.date_format)
    try:
        values = np.column_stack([part.parse(name) for name in names])
    except InputError:
        return None
    return values[:, 0] if len(names) == 1 else values[np.isfinite(values).all(axis=1)]


def _in_degrees(table: Table, pair: Sequence[str]) -> bool:
    sites = _peek(table, *pair)
    return sites is None or not len(sites) or could_be_degrees(np.median(sites, axis=0)[None])


def _is_projection(table: Table, planar: Sequence[str], degrees: Sequence[str]) -> bool:
    """Whether two columns are a map's coordinates, not copies of the degrees or parts of a vector."""
    doubtful = all(map(spelling.is_compass_point, planar))
    both = _peek(table, *planar, *degrees)
    if both is None or len(both) < 3 or not could_be_degrees(both[:, 2:]):
        return not doubtful or not _in_degrees(table, degrees)
    flat, round_ = both[:, :2], both[:, 2:]
    if any(np.abs((flat[:, ::order] - round_ + 180) % 360 - 180).max() < 0.01 for order in (1, -1)):
        return False
    if not doubtful:
        return True
    on_map, on_globe = (np.linalg.norm(p - p[::-1], axis=1) for p in (flat, embed(round_, "sphere")))
    if not (apart := on_globe > np.median(on_globe) / 2).any():
        return True
    low, scale, high = np.quantile(on_map[apart] / on_globe[apart], [0.1, 0.5, 0.9])
    return bool(high < 1.5 * low and ((scale > 0.9 * _UNITS_IN_A_KM) & (scale < 3 * _UNITS_IN_A_KM)).any())


def _stacked(table: Table, coords: Sequence[str], name: str) -> bool:
    """Whether many rows share a site, and this column tells them apart."""
    if (values := _peek(table, *coords, name)) is None or not len(values):
        return False
    places, rows = (len(pd.DataFrame(part).drop_duplicates()) for part in (values[:, :-1], values))
    return places < 0.7 * rows


def _log_axis(table: Table, free: list[str], value: str | None, taken: Sequence[str]) -> tuple[str, ...]:
    """The depth or the date alone, where the rows run along it and no other column is named as a position."""
    dated = [name for name in table.columns if table.kind(name) == "date" and name not in taken]
    axes = [name for name in free if spelling.is_depth(name) and role(name) != "z"] or dated
    others = [name for name in free if name not in axes]
    if len(axes) != 1 or len(others) < 2 - bool(value) or any(map(spelling.is_position, others)):
        return ()
    if (levels := _peek(table, axes[0])) is None or len(levels) < 3:
        return ()
    return (axes[0],) if abs(np.nanmean(np.sign(np.diff(levels)))) > _IN_ORDER else ()


def _unnamed_coordinates(table: Table, free: list[str], value: str | None) -> tuple[str, ...]:
    """All columns but the last, where nothing speaks against that."""
    if len(free) > 2 - bool(value) and counts_rows(table, free[0]):
        warn(f"{table.source}: {free[0]} counts the rows, so it is no coordinate. If it is, set coords=.")
        free = free[1:]
    spare = [name for name in free if role(name) != "value"]
    if not value and len(spare) == len(free):
        spare = spare[:-1]
    times = [name for name in table.columns if table.kind(name) == "date"]
    if not spare and len(times) == 1 and (free or value):
        return tuple(times)
    left = [name for name in free if name not in spare]
    misplaced = any(role(name) in (*PROJECTED, *GEOGRAPHIC, "x") for name in left)
    misplaced |= len(spare) == 2 and bool(left) and _value_comes_first(table, *spare, left[0])
    if 1 <= len(spare) <= 2 and not misplaced:
        if len(spare) == 1 and not value:
            warn(f"{table.source} has two columns of numbers, so its sites lie on a line, {spare[0]}.")
        return tuple(spare)
    advice = "Name them with coords= and value="
    if len(free) > 20:
        advice += "; if the file is a grid, use hmle.whittle"
    elif len(table.columns) == 1:
        advice = "A table needs coordinates and a value; if it has them, set delimiter="
    raise InputError(
        f"cannot tell the coordinates and the value in {table.source} from its columns "
        f"({', '.join(list(table.columns)[:20])}). {advice}"
    )


def _value_comes_first(table: Table, *three: str) -> bool:
    """Projected coordinates are large numbers that vary little. Are just the last two columns like that?"""
    if (values := _peek(table, *three)) is None or len(values) < 5:
        return False
    smallest = np.abs(values).min(axis=0)
    return ((smallest > 1e4) & (smallest > np.ptp(values, axis=0))).tolist() == [False, True, True]
