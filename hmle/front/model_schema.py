"""Where a fitted model lies: the names, order, unit and system of its coordinates, and its covariates."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from hmle import names
from hmle.errors import InputError, warn
from hmle.geometry.crs import earth_unit, is_geographic, reproject, sphere_crs
from hmle.geometry.metric import could_be_degrees
from hmle.inference.diagnostics import far_sites
from hmle.io.schema import Schema, Variable
from hmle.io.table import Table
from hmle.kriging.posterior import Posterior

_FAR = 1.0  # times a covariate's fitted range, beyond it: the trend there is mostly a guess


class ModelSchema:
    """A `Schema` with the model that it describes.

    Attributes
    ----------
    columns : Schema
    sites : array
        The data's.
    estimator : object
        On which scikit-learn keeps its own record of the columns of X.
    """

    def __init__(
        self, posterior: Posterior, columns: Schema, metadata: Mapping[str, Any], estimator: Any
    ) -> None:
        self.columns = columns
        self.estimator = estimator
        self.sites = posterior.problem.sample.sites
        self.metric = posterior.problem.options["metric"]
        self.posterior = posterior
        self._metadata = metadata

    @property
    def is_from_file(self) -> bool:
        """The command line keeps its table's names in the metadata."""
        return "coords" in self._metadata

    @property
    def coordinate_names(self) -> list[str]:
        """Those of the model's table or frame, or else the usual ones."""
        own = [one.name or "" for one in self.columns.coordinates]
        usual = ("lon", "lat") if self.metric == "sphere" else "xyz"[: len(own)]
        return self._listed("coords", own if all(own) else list(usual))

    @property
    def covariate_names(self) -> list[str]:
        """Those of the model's table or frame; "" for one that had none."""
        return self._listed("covariates", [one.name or "" for one in self.columns.covariates])

    @property
    def covariate_labels(self) -> list[str]:
        """Their names, with a number for one that had none."""
        return [name or f"covariate {k}" for k, name in enumerate(self.covariate_names, 1)]

    @property
    def group_labels(self) -> list[str]:
        """Those of the covariates that a prediction may do without, as they only name a formula's groups."""
        return [
            name
            for name, one in zip(self.covariate_labels, self.columns.covariates, strict=True)
            if one.coding == "group"
        ]

    @property
    def time_covariate(self) -> str | None:
        """The covariate that is the column of times too, as the year of a trend is."""
        time = self.columns.time
        return time.name if time and time.name and time.name in self.covariate_names else None

    def _listed(self, key: str, own: list[str]) -> list[str]:
        listed = self._metadata.get(key)
        return list(map(str, listed)) if isinstance(listed, list | tuple) and len(listed) == len(own) else own

    @property
    def map_order(self) -> list[int]:
        """The model's coordinates as a map has them, east first. The same order leads back."""
        order = list(range(self.sites.shape[1]))
        is_turned = self.metric != "sphere" and names.is_north_first(self.coordinate_names)
        return [1, 0, *order[2:]] if is_turned else order

    @property
    def working_crs(self) -> str | None:
        """The system to bring other sites into. Plain longitudes and latitudes have one too."""
        if self.columns.crs or self.metric != "sphere":
            return self.columns.crs
        return sphere_crs(self.posterior.data.frame.radius)

    def into_model_crs(self, sites: np.ndarray, crs: Any) -> np.ndarray:
        """Sites in the model's order, from this coordinate system to the model's."""
        order = self.map_order
        if self.working_crs is None and is_geographic(crs) and not could_be_degrees(self.sites[:, order]):
            raise InputError(
                "these sites are in degrees, but the model's coordinate system is not known, so they cannot "
                "be transformed. Name it when you fit the model"
            )
        return sites if crs is None else reproject(sites[:, order], crs, self.working_crs)[:, order]

    @property
    def length_unit(self) -> str | None:
        """That of its lengths, where the sphere, a system, dates or the columns' names give one."""
        columns = self.columns
        if self.metric == "sphere":
            return earth_unit(self.posterior.data.frame.radius) or ("km" if columns.crs else None)
        own = zip(columns.coordinates, self.coordinate_names, strict=True)
        units = {"days" if one.kind == "date" else columns.crs_unit or names.unit(name) for one, name in own}
        return units.pop() if len(units) == 1 else None

    def check_reach(self, sites: np.ndarray) -> None:
        """Warn if all the sites lie far from the data, as with swapped axes or in another system."""
        if not self._are_far(sites):
            return
        swapped = sites[:, ::-1]
        would_fit = (self.metric != "sphere" or could_be_degrees(swapped)) and not self._are_far(swapped)
        cause = "Their axes seem swapped." if would_fit else "Are they in another coordinate system or unit?"
        box = zip(self.coordinate_names, self.sites.T, strict=True)
        span = ", ".join(f"{name} from {x.min():.7g} to {x.max():.7g}" for name, x in box)
        warn(f"All the sites lie far outside the data ({span}), so they get little but the trend. {cause}")

    def _are_far(self, sites: np.ndarray) -> bool:
        data = self.posterior.data
        return far_sites(data, data.frame.lift(self.posterior.covariance), data.frame.places(sites))

    def known_classes(self, name: str, values: Any) -> tuple[Any, Counter[tuple[str, str]]]:
        """A covariate's values, with a gap for each class that the fit never saw; and a count of those."""
        levels = self.columns.covariates[self.covariate_labels.index(name)].levels
        if not levels or name in self.group_labels:
            return values, Counter()
        classes = Table(name, {name: values}, np.arange(len(values))).categories(name)
        new = [label for label in classes.categories if label not in levels]
        counts = classes.value_counts()
        return classes.remove_categories(new), +Counter({(name, label): int(counts[label]) for label in new})

    def check_covariates(self, covariates: np.ndarray) -> None:
        """Warn of one far outside its fitted range, as with another unit or a code for missing data."""
        fitted, column = self.posterior.problem.sample.covariates, 0
        for label, variable in zip(self.covariate_labels, self.columns.covariates, strict=True):
            if not variable.levels:
                _check_range(label, variable, fitted[:, column], covariates[:, column])
            column += len(variable.terms(0))


def _check_range(label: str, variable: Variable, fitted: np.ndarray, new: np.ndarray) -> None:
    low, high = fitted.min(), fitted.max()
    beyond = np.maximum(low - new, new - high)
    count = np.count_nonzero(beyond > _FAR * (high - low))
    if low == high or not count:
        return
    numbers = variable.decode(np.array([new[beyond.argmax()], low, high]))
    worst, first, last = (str(one)[:10] if variable.kind == "date" else f"{one:.6g}" for one in numbers)
    warn(
        f"The covariate {label} reaches {worst}, far outside the range that was fitted ({first} to {last}), "
        f"so the trend is extrapolated at {count:,} of the sites. Is it in another unit, or a code for "
        "missing data?"
    )
