"""The model file: a zip archive of one JSON header and plain arrays. Nothing in it is ever executed."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from hmle import __version__
from hmle.covariance import Coregional, Covariance, Nested, Structure, find_family
from hmle.covariance.coregional import term_values
from hmle.errors import InputError
from hmle.inference.chart import Chart
from hmle.inference.inputs import check_options, prepare
from hmle.inference.observations import Sample
from hmle.inference.report import Report
from hmle.io.schema import Schema, Variable, column_numbers
from hmle.kriging.fitted import Fitted
from hmle.kriging.fitting import make_engine
from hmle.kriging.response import ResponseFit
from hmle.kriging.universal import Kriging, Solution
from hmle.models.surfaces import Surfaces
from hmle.runtime.files import PathLike, atomic_path
from hmle.validation import (
    as_finite,
    as_noise,
    as_number,
    as_positive,
    as_sites,
    as_table_of_values,
    as_values,
)

FORMAT, VERSION = "hmle model", 2
_HEADER = "model.json"
_DATA = ("sites", "values", "covariates", "noise", "time", "side")
_WORKING = ("working_values", "working_noise")
_OPTIONS = {
    *("covariance", "fixed", "bounds", "trend", "method", "metric", "radius", "anisotropic"),
    *("n_structures", "covariate_columns", "transform", "solver", "tol", "memory_limit"),
}
_LATER_OPTIONS = {
    "optimizer": "auto",
    "rank": None,
    "time_column": None,
    "varying": (),
    "likelihood": "gaussian",
}  # as they were in version 1
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    RuntimeError,
)


class _Unusable(Exception):
    """The file is sound, but this program cannot use it."""


def write_model(
    path: PathLike, fitted: Fitted, schema: Schema, features: dict[str, Any], metadata: dict[str, Any]
) -> None:
    """Write the file whole, or not at all."""
    solution, data = fitted.kriging.solution, fitted.kriging.data
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "written_by": f"hmle {__version__}"}
    header |= {"options": fitted.options, "report": asdict(fitted.report), "features": features}
    header |= {"jitter": solution.jitter, "tol": solution.tol, "schema": asdict(schema), "metadata": metadata}
    header["families"] = [{"name": p.name, "check": _check_values(p)} for p in fitted.covariance.components]
    try:
        text = json.dumps(header, default=_plain, indent=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"metadata_ can hold only JSON values: {error}") from error
    arrays = {name: getattr(fitted.survey, name) for name in _DATA} | {
        "weights": data.unsorted(solution.weights)
    }
    arrays |= {"coef": solution.coef, "coef_covariance": solution.coef_covariance}
    arrays |= fitted.surfaces._asdict() if fitted.surfaces else {}
    if fitted.parameters.observation:
        arrays |= dict(zip(_WORKING, map(data.unsorted, (data.values, data.noise)), strict=True))
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        # A ZipInfo has no clock time, so the same model gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in arrays.items():
            if array is not None:
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array, "<f8", order="C"), (1, 0))


def _check_values(part: Structure) -> np.ndarray:
    """They tell whether a family's name still stands for the formula that gave the weights."""
    return part.unit([0.1, 0.7, 3.0])


def _plain(value: Any) -> Any:
    if isinstance(value, Covariance):
        return {"structures": [term_values(term) | {"family": term.name} for term in value.components]}
    if isinstance(value, slice):
        return {"slice": [value.start, value.stop, value.step]}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset | range):
        return sorted(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not one")


def read_model(path: PathLike) -> tuple[Fitted, Schema, dict[str, Any], dict[str, Any]]:
    """The fitted model, our record of its columns and scikit-learn's, and its metadata."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(_member(archive, _HEADER))
            if header["format"] != FORMAT:
                raise ValueError("it has another format")
            if header["version"] > VERSION:
                raise _Unusable(
                    f"has a newer format (version {header['version']}) than this hmle reads "
                    f"(version {VERSION}); upgrade hmle"
                )
            try:
                for family in header.get("families", ()):
                    find_family(family["name"])
            except InputError as error:
                raise _Unusable(f"cannot be loaded, as {error}") from None
            names = {*_DATA, *_WORKING, *Solution._fields, *Surfaces._fields} & {
                n.removesuffix(".npy") for n in archive.namelist()
            }
            arrays = {name: _array(archive, name) for name in names}
            schema = (
                Schema.from_dict(header["schema"]) if header["version"] > 1 else _schema_1(header, arrays)
            )
            fitted = _rebuild(header, schema, arrays)
            features = {name: header["features"][name] for name in ("n_features_in_", "feature_names_in_")}
            return fitted, schema, features, dict(header["metadata"])
    except _Unusable as error:
        raise InputError(f"{path} {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is not an hmle model file, or is truncated or damaged ({error})") from error


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Members are not compressed, so none can take more memory than the file's size.
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is compressed")
    return archive.read(name)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    content = io.BytesIO(_member(archive, f"{name}.npy"))
    np.lib.format.read_magic(content)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(content)
    numbers = content.read()
    if dtype != "<f8" or fortran or len(numbers) != 8 * math.prod(shape):
        raise ValueError(f"{name} is not an array of float64")
    return as_finite(
        np.frombuffer(numbers, "<f8").reshape(shape).copy(), name, gaps=name in ("values", "weights")
    )


def _schema_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Schema:
    """Version 1 knew columns only as numbers, by position."""
    width, names = header["features"]["n_features_in_"], header["features"]["feature_names_in_"]
    if width > arrays["sites"].shape[1] + arrays["covariates"].shape[1]:
        raise ValueError("the columns do not match the data")
    inside = column_numbers(_restore(header["options"]["covariate_columns"]), names, width)
    places = [k for k in range(width) if k not in inside]
    coordinates, covariates = (
        [Variable(names and names[k], "unknown") for k in ks] for ks in (places, inside)
    )
    covariates += [Variable(None, "unknown")] * (arrays["covariates"].shape[1] - len(inside))
    return Schema(tuple(coordinates), tuple(covariates), tuple(places), tuple(inside))


def _rebuild(header: dict[str, Any], schema: Schema, arrays: dict[str, np.ndarray]) -> Fitted:
    saved = _LATER_OPTIONS | header["options"]
    options = {name: _restore(saved[name]) for name in (*_OPTIONS, *_LATER_OPTIONS)}
    check_options(options)
    sites = as_sites(arrays["sites"])
    n = len(sites)
    if arrays["covariates"].shape != (n, len(schema.terms)) or sites.shape[1] != len(schema.coordinates):
        raise ValueError("the covariates do not match the sites")
    count = len(schema.values)
    values, noise = as_table_of_values(arrays["values"], n, count), as_noise(arrays.get("noise"), n, count)
    survey = Sample(
        sites,
        values,
        arrays["covariates"],
        noise,
        schema.terms,
        schema.values,
        as_values(arrays["time"], n) if schema.time else None,
        as_values(arrays["side"], n) if "side" in arrays else None,
    )
    (data, parameters), report = prepare(survey, options), Report(**header["report"])
    cov, p = parameters.assemble(report.estimates), data.basis.shape[1]
    for part, family in zip(cov.components, header.get("families", ()), strict=False):
        if not np.allclose(_check_values(part), family["check"], rtol=0, atol=1e-10):
            raise _Unusable(f"was fitted with another correlation than the {part.name} family now has")
    surfaces, lifted = None, data.frame.lift(cov)
    if options["varying"]:
        surfaces = Surfaces(*(arrays[name] for name in Surfaces._fields))
        with_surfaces = Chart(parameters, data).varied(surfaces).model(report.estimates)
        assert with_surfaces.local
        data, lifted = data.loaded(with_surfaces.local.marks, with_surfaces.local.nugget), with_surfaces.cov
    if model := parameters.observation:
        data = data.working(*(data.sorted(arrays[name]) for name in _WORKING))
        lifted = (
            data.frame.lift(parameters.assemble(report.estimates | {"nugget": 0.0}))
            if model.has_noise
            else lifted
        )
    solution = Solution(
        lifted,
        as_number(header["jitter"], "jitter"),
        as_positive(header["tol"], "tol"),
        as_finite(data.sorted(arrays["weights"]), "weights"),
        arrays["coef"].reshape(p),
        arrays["coef_covariance"].reshape(p, p),
    )
    # The limit was for the machine that fitted the model.
    options["memory_limit"] = None
    engine = make_engine(options | {"client": None}, lifted)
    return (ResponseFit if model else Fitted)(
        options, survey, parameters, report, Kriging(data, solution, engine), surfaces
    )


def _restore_term(family: str = "matern", sills: Any = None, nugget: Any = 0.0, **values: Any) -> Covariance:
    if sills is None:
        return find_family(family)(nugget=nugget, **values)
    return Coregional(sills, find_family(family)(**values), nugget)


def _restore(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(value)
    if not isinstance(value, dict):
        return value
    if "structures" in value:
        parts = tuple(_restore_term(**part) for part in value["structures"])
        return parts[0] if len(parts) == 1 else Nested(parts)
    return (
        slice(*value["slice"]) if "slice" in value else {key: _restore(item) for key, item in value.items()}
    )
