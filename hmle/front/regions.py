"""From the arguments that name blocks and polygons to a model's regions."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from hmle.errors import InputError, require
from hmle.front.model_schema import ModelSchema
from hmle.front.targets import given_axes, read_sites
from hmle.geometry.antimeridian import unwrapped
from hmle.geometry.areas import square_metres
from hmle.geometry.crs import as_crs, as_wkt, crs_radius, degrees_per_unit, is_geographic, reproject, same_crs
from hmle.geometry.polygons import covered_area, polygon_parts
from hmle.geometry.regions import Box, Outline, Region, Rule, SiteList, square_cells
from hmle.validation import as_count, as_finite

_MOST_GIVEN = 1_000_000  # points in one block
_METRES_IN_KM = 1000


class Polygons(NamedTuple):
    """Regions in a coordinate system, with the names that messages give them."""

    geometry: np.ndarray
    crs: str | None
    labels: Sequence[str]


def read_blocks(model: ModelSchema, X: Any, sites: np.ndarray, block: Any, block_points: Any) -> list[Region]:
    """Boxes centred on the model's sites for X. Their sides are in the order and the system of X."""
    d, sides = sites.shape[1], as_finite(block, "block")
    if sides.shape not in ((), (d,)) or (sides < 0).any():
        raise InputError(f"block= needs the length of each of the {d} sides, none negative, not {block!r}")
    order, crs = given_axes(model, X)
    sides, convert = np.resize(sides, d)[order], None
    # Axes that have a length of their own may have any units.
    lengths = np.resize(model.posterior.covariance.components[0].length_scale, d)
    degrees = model.metric == "sphere"
    if crs and model.working_crs and not same_crs(crs, model.working_crs):
        sites = reproject(sites[:, model.map_order], model.working_crs, crs)
        sides, order, lengths = sides[model.map_order], np.take(order, model.map_order).tolist(), np.ones(d)
        convert, degrees = partial(_convert, model, crs, "a block"), is_geographic(crs)
    elif degrees:
        convert = partial(_convert, model, None, "a block")
    if degrees and (np.abs(sites[:, 1]) + sides[1] / 2 > 90 + 1e-9).any():
        raise InputError(
            f"on the sphere block= is in degrees, and a side of {sides[1]:g} reaches past a pole"
        )
    if block_points is None:
        cells = square_cells(sides / lengths)
    else:
        cells = tuple(as_count(one, "block_points") for one in np.ravel(np.array(block_points, object)))
        if len(cells) not in (1, d) or np.prod(cells := (cells * d)[:d], dtype=float) > _MOST_GIVEN:
            raise InputError(
                f"block_points= is one number or {d}, for at most {_MOST_GIVEN:,} points a block"
            )
        cells = tuple(cells[k] for k in order)
    return [Box(site, sides, cells, block_points is not None, convert) for site in sites]


def read_regions(model: ModelSchema, regions: Any) -> list[Region]:
    """Each is an array of sites or a polygon. Those of a GeoDataFrame may be in another system."""
    crs, shapes = as_wkt(getattr(regions, "crs", None)), getattr(regions, "geometry", regions)
    if hasattr(shapes, "geom_type") and not isinstance(shapes, Iterable):
        shapes = [shapes]
    if isinstance(shapes, str) or not isinstance(shapes, Iterable):
        raise InputError(f"regions must be a list of polygons or of arrays of sites, not {regions!r:.60}")
    labels = regions.labels if isinstance(regions, Polygons) else map("region {}".format, count())
    return [_read_region(model, shape, crs, label) for shape, label in zip(shapes, labels, strict=False)]


def _read_region(model: ModelSchema, region: Any, crs: str | None, name: str) -> Region:
    if region is None:
        raise InputError(f"{name} has no geometry: it is missing, or cannot be read")
    if not isinstance(getattr(region, "geom_type", None), str):
        if np.ndim(region) == 1 and model.sites.shape[1] > 1 and not hasattr(region, "geom_type"):
            raise InputError(
                f"{name} has one dimension; regions= is a list with an array of sites for each region"
            )
        region = (
            np.reshape(region, (-1, 1))
            if np.ndim(region) == 1 and not hasattr(region, "geom_type")
            else region
        )
        if not len(sites := read_sites(model, region)):
            raise InputError(f"{name} is empty: it has no sites")
        return SiteList(sites)
    shapely = require("shapely", "gis")
    if region.is_empty:
        raise InputError(f"{name} is an empty {region.geom_type}")
    own_crs = crs or model.columns.crs
    degrees = is_geographic(own_crs) if own_crs else model.metric == "sphere"
    if degrees:
        region = unwrapped(region, 360 / degrees_per_unit(own_crs))
    if faulty := [part for part in polygon_parts(region) if not part.is_valid]:
        raise InputError(
            f"{name} is not a valid {region.geom_type} ({shapely.is_valid_reason(faulty[0])}); "
            "shapely.make_valid can mend it"
        )
    if not region.area:
        raise InputError(
            f"{name} is a {region.geom_type}, which has no area; give a polygon or an array of sites"
        )
    if model.sites.shape[1] != 2:
        raise InputError(
            f"a polygon needs a model with 2 coordinates, but this one has {model.sites.shape[1]}"
        )
    if region.geom_type == "GeometryCollection" or not region.is_valid:  # its parts may overlap
        region = covered_area(region)
    aspect = np.cos(np.radians(region.centroid.y * degrees_per_unit(own_crs))) if degrees else 1.0
    return Outline(region, partial(_convert, model, own_crs, name), abs(aspect))


def _convert(model: ModelSchema, crs: str | None, name: str, places: np.ndarray) -> Rule:
    """The cells move, and not the outline, as its straight edges would bend in another system."""
    sites = model.into_model_crs(places[:, model.map_order], crs)
    if np.isnan(sites).any():
        raise InputError(f"{name} has no place in the model's coordinate system")
    return Rule(sites, true_areas(model, crs, places))


def true_areas(model: ModelSchema, crs: str | None, places: np.ndarray) -> np.ndarray:
    """Of a square unit of a system at each place, in the square of the model's unit of length."""
    radius = model.posterior.data.frame.radius
    if crs is None and model.metric == "sphere":
        return np.radians(radius) ** 2 * np.cos(np.radians(places[:, 1]))
    if crs is None:
        return np.ones(len(places))
    own = model.working_crs or crs
    if is_geographic(own):
        metres = _METRES_IN_KM * crs_radius(own) / radius
    else:
        metres = as_crs(own).axis_info[0].unit_conversion_factor
    return square_metres(places, crs) / metres**2
