"""Where a fitted model lies: the names, order, unit and system of its coordinates."""

from typing import Any

import numpy as np

from hmle import names
from hmle.errors import InputError, warn
from hmle.geometry.crs import earth_unit, is_geographic, reproject, sphere_crs
from hmle.geometry.metric import could_be_degrees
from hmle.inference.diagnostics import far_sites


def model_sites(gp: Any) -> np.ndarray:
    """A fitted model's sites."""
    if not hasattr(gp, "X_train_"):
        raise InputError("gp must be a GaussianProcess that is fitted; call fit first")
    return gp.X_train_


def coordinate_names(gp: Any) -> list[str]:
    """Those of the model's table or frame, or else the usual ones."""
    d, own = model_sites(gp).shape[1], [one.name or "" for one in gp._schema.coordinates]
    usual = ("lon", "lat") if gp.metric_ == "sphere" else "xyz"[:d]
    return _listed(gp, "coords", own if all(own) else list(usual))


def covariate_names(gp: Any) -> list[str]:
    """Those of the model's table or frame; "" for one that had none."""
    return _listed(gp, "covariates", [one.name or "" for one in gp._schema.covariates])


def covariate_labels(gp: Any) -> list[str]:
    """Their names, with a number for one that had none."""
    return [name or f"covariate {k}" for k, name in enumerate(covariate_names(gp), 1)]


def time_covariate(gp: Any) -> str | None:
    """The covariate that is the column of times too, as the year of a trend is."""
    time = gp._schema.time
    return time.name if time and time.name and time.name in covariate_names(gp) else None


def _listed(gp: Any, key: str, own: list[str]) -> list[str]:
    """The command line keeps its table's names in the metadata."""
    listed = gp.metadata_.get(key)
    return list(map(str, listed)) if isinstance(listed, list | tuple) and len(listed) == len(own) else own


def map_order(gp: Any) -> list[int]:
    """The model's coordinates as a map has them, east first. The same order leads back."""
    order = list(range(model_sites(gp).shape[1]))
    turned = gp.metric_ != "sphere" and names.is_north_first(coordinate_names(gp))
    return [1, 0, *order[2:]] if turned else order


def working_crs(gp: Any) -> str | None:
    """The system to bring other sites into. Plain longitudes and latitudes have one too."""
    return gp._schema.crs or (sphere_crs(gp.radius_) if gp.metric_ == "sphere" else None)


def into_model_crs(gp: Any, sites: np.ndarray, crs: Any) -> np.ndarray:
    """Sites in the model's order, from this coordinate system to the model's."""
    order = map_order(gp)
    if working_crs(gp) is None and is_geographic(crs) and not could_be_degrees(gp.X_train_[:, order]):
        raise InputError(
            "these sites are in degrees, but the model's coordinate system is not known, so they cannot be "
            "transformed. Name it when you fit the model"
        )
    return sites if crs is None else reproject(sites[:, order], crs, working_crs(gp))[:, order]


def length_unit(gp: Any) -> str | None:
    """The unit of the model's lengths, where the sphere, a system, dates or the columns' names give one."""
    schema = gp._schema
    if gp.metric_ == "sphere":
        return earth_unit(gp.radius_) or ("km" if schema.crs else None)
    own = zip(schema.coordinates, coordinate_names(gp), strict=True)
    units = {"days" if one.kind == "date" else schema.crs_unit or names.unit(name) for one, name in own}
    return units.pop() if len(units) == 1 else None


def check_reach(gp: Any, sites: np.ndarray) -> None:
    """Warn if all the sites lie far from the data, as with swapped axes or in another system."""
    kriging = gp._fitted.kriging

    def far(some: np.ndarray) -> bool:
        return far_sites(kriging.data, kriging.solution.cov, kriging.data.frame.places(some))

    if far(sites):
        swapped = sites[:, ::-1]
        fits = (gp.metric_ != "sphere" or could_be_degrees(swapped)) and not far(swapped)
        cause = "Their axes seem swapped." if fits else "Are they in another coordinate system or unit?"
        box = zip(coordinate_names(gp), gp.X_train_.T, strict=True)
        span = ", ".join(f"{name} from {x.min():.7g} to {x.max():.7g}" for name, x in box)
        warn(f"All the sites lie far outside the data ({span}), so they get little but the trend. {cause}")
