"""From the arguments that name blocks and polygons to a model's regions."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from hmle.errors import InputError, require
from hmle.front.model_schema import ModelSchema
from hmle.front.targets import read_sites
from hmle.geometry.crs import as_wkt, is_geographic
from hmle.geometry.polygons import covered_area, polygon_parts
from hmle.geometry.regions import Box, Outline, Region, Rule, SiteList, square_cells
from hmle.validation import as_count, as_finite

_MOST_GIVEN = 1_000_000  # points in one block


class Polygons(NamedTuple):
    """Regions in a coordinate system, with the names that messages give them."""

    geometry: np.ndarray
    crs: str | None
    labels: Sequence[str]


def read_blocks(model: ModelSchema, sites: np.ndarray, block: Any, block_points: Any) -> list[Region]:
    """Boxes of these sides, centred on sites of the model."""
    d, sides = sites.shape[1], as_finite(block, "block")
    if sides.shape not in ((), (d,)) or (sides < 0).any():
        raise InputError(f"block= needs the length of each of the {d} sides, none negative, not {block!r}")
    sides = np.resize(sides, d)
    if model.metric == "sphere" and (np.abs(sites[:, 1]) + sides[1] / 2 > 90 + 1e-9).any():
        raise InputError(
            f"on the sphere block= is in degrees, and a side of {sides[1]:g} reaches past a pole"
        )
    if block_points is None:
        # Axes that have a length of their own may have any units.
        cells = square_cells(sides / np.resize(model.posterior.covariance.components[0].length_scale, d))
    else:
        cells = tuple(as_count(one, "block_points") for one in np.ravel(np.array(block_points, object)))
        if len(cells) not in (1, d) or np.prod(cells := (cells * d)[:d], dtype=float) > _MOST_GIVEN:
            raise InputError(
                f"block_points= is one number or {d}, for at most {_MOST_GIVEN:,} points a block"
            )
    return [Box(site, sides, cells, block_points is not None, model.metric == "sphere") for site in sites]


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
    return Outline(region, partial(_convert, model, crs, name))


def _convert(model: ModelSchema, crs: str | None, name: str, places: np.ndarray) -> Rule:
    """The cells move, and not the outline, as its straight edges would bend in another system."""
    sites = model.into_model_crs(places[:, model.map_order], crs)
    if np.isnan(sites).any():
        raise InputError(f"{name} has no place in the model's coordinate system")
    degrees = is_geographic(crs) if crs else model.metric == "sphere"
    return Rule(sites, np.cos(np.radians(places[:, 1])) if degrees else np.ones(len(sites)))
