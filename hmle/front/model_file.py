"""What a model file holds: a problem, its fit, and the record of its columns."""

import json
import struct
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from hmle import __version__
from hmle.covariance import Structure, find_family
from hmle.errors import InputError
from hmle.front.archive import read_arrays, read_header, write_archive
from hmle.front.old_files import MIGRATIONS, Arrays, Header
from hmle.front.plain_values import as_plain, restored
from hmle.inference.check import Solved
from hmle.inference.fit import Ensemble, Fit, Node
from hmle.inference.observations import Observations, Sample
from hmle.inference.problem import Problem
from hmle.inference.report import Report
from hmle.io.schema import Schema
from hmle.kriging.posterior import Posterior
from hmle.models.formula import FormulaDesign
from hmle.models.surfaces import Surfaces
from hmle.runtime.files import PathLike
from hmle.validation import (
    as_finite,
    as_noise,
    as_number,
    as_positive,
    as_sites,
    as_table_of_values,
    as_values,
)

FORMAT, VERSION = "hmle model", 3
FEATURES = ("n_features_in_", "feature_names_in_")  # scikit-learn's record of the columns
_DATA = ("sites", "values", "covariates", "noise", "time", "effort", "censored")
_BY_OBSERVATION = ("weights", "working_values", "working_noise")
_OF_ONE_MACHINE = {"client": None, "checkpoint": None, "memory_limit": None}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    OverflowError,
    RuntimeError,
)


class Saved(NamedTuple):
    posterior: Posterior
    schema: Schema
    features: Mapping[str, Any]
    metadata: dict[str, Any]


class _Unusable(Exception):
    """The file is sound, but this program cannot use it."""


def write_model(path: PathLike, saved: Saved) -> None:
    """Write the file whole, or not at all."""
    posterior, arrays = saved.posterior, _arrays(saved.posterior)
    options = posterior.problem.options
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"hmle {__version__}",
        "members": list(arrays),
        "options": {name: value for name, value in options.items() if name not in _OF_ONE_MACHINE},
        "report": asdict(posterior.report),
        "features": saved.features,
        "jitter": posterior.fit.solved.jitter,
        "tol": posterior.fit.solved.tol,
        "schema": asdict(saved.schema),
        "design": posterior.data.design and posterior.data.design.to_dict(),
        "ensemble": posterior.fit.ensemble and _ensemble_header(posterior.fit.ensemble),
        "metadata": saved.metadata,
        "families": [
            {"name": one.name, "check": _check_values(one)} for one in posterior.covariance.components
        ],
    }
    try:
        text = json.dumps(header, default=as_plain, indent=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"metadata_ can hold only JSON values: {error}") from error
    write_archive(path, text, arrays)


def _ensemble_header(ensemble: Ensemble) -> Header:
    nodes = [
        {"weight": weight, "estimates": estimates, "jitter": solved.jitter, "tol": solved.tol}
        for weight, estimates, solved in ensemble.nodes
    ]
    return {"parameters": list(ensemble.draws), "nodes": nodes}


def _solved_arrays(solved: Solved, data: Observations, prefix: str) -> Arrays:
    columns = {name: getattr(solved, name) for name in _BY_OBSERVATION}
    arrays = {name: data.unsorted(column) for name, column in columns.items() if column is not None}
    arrays |= {"coef": solved.coef, "coef_covariance": solved.coef_covariance}
    return {prefix + name: array for name, array in arrays.items()}


def _arrays(posterior: Posterior) -> Arrays:
    fit = posterior.fit
    arrays = {name: getattr(posterior.problem.sample, name) for name in _DATA}
    arrays |= _solved_arrays(fit.solved, posterior.data, "")
    if fit.surfaces:
        arrays |= fit.surfaces._asdict()
    if fit.ensemble:
        arrays["draws"] = np.array(list(fit.ensemble.draws.values()))
        for number, node in enumerate(fit.ensemble.nodes):
            arrays |= _solved_arrays(node.solved, posterior.data, f"node{number}_")
    return {name: array for name, array in arrays.items() if array is not None}


def _check_values(part: Structure) -> np.ndarray:
    """They tell whether a family's name still stands for the formula that gave the weights."""
    return part.unit([0.1, 0.7, 3.0])


def read_model(path: PathLike) -> Saved:
    """From a file of this version or any earlier one."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = read_header(archive)
            _check_version(header)
            arrays = read_arrays(archive, path)
        for version in range(header["version"], VERSION):
            MIGRATIONS[version](header, arrays)
        return _rebuild(header, arrays)
    except _Unusable as error:
        raise InputError(f"{path} {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is not an hmle model file, or is truncated or damaged ({error})") from error


def _check_version(header: Header) -> None:
    if header["format"] != FORMAT:
        raise ValueError("it has another format")
    if header["version"] > VERSION:
        raise _Unusable(
            f"has a newer format (version {header['version']}) than this hmle reads (version {VERSION}); "
            "upgrade hmle"
        )


def _rebuild(header: Header, arrays: Arrays) -> Saved:
    if strays := set(header["members"]) ^ set(arrays):
        raise ValueError(f"its header and its directory disagree on {min(strays)}.npy")
    try:
        for family in header["families"]:
            find_family(family["name"])
    except InputError as error:
        raise _Unusable(f"cannot be loaded, as {error}") from None
    schema = Schema.from_dict(header["schema"])
    options = {name: restored(value) for name, value in header["options"].items()}
    sample = _sample(schema, arrays)
    if options["formula"] is not None:
        sample = sample.designed(FormulaDesign.from_dict(options["formula"], header["design"]))
    problem = Problem(sample, options | _OF_ONE_MACHINE)
    fit = Fit(Report(**header["report"]), _solved(header, arrays, problem.data), _surfaces(arrays, problem))
    if options["method"] == "bayes" and header["ensemble"]:
        fit = fit._replace(ensemble=_ensemble(header["ensemble"], arrays, problem.data))
    posterior = Posterior(problem, fit)
    for part, family in zip(posterior.covariance.components, header["families"], strict=False):
        if not np.allclose(_check_values(part), family["check"], rtol=0, atol=1e-10):
            raise _Unusable(f"was fitted with another correlation than the {part.name} family now has")
    return Saved(
        posterior, schema, {name: header["features"][name] for name in FEATURES}, dict(header["metadata"])
    )


def _sample(schema: Schema, arrays: Arrays) -> Sample:
    sites, covariates = as_sites(arrays["sites"]), as_finite(arrays["covariates"], "covariates")
    n, p = len(sites), len(schema.values)
    if covariates.shape != (n, len(schema.terms)) or sites.shape[1] != len(schema.coordinates):
        raise ValueError("the covariates do not match the sites")
    tables: dict[str, Any] = {
        name: as_table_of_values(arrays[name], n, p, name)
        for name in ("effort", "censored")
        if name in arrays
    }
    return Sample(
        sites=sites,
        values=as_table_of_values(arrays["values"], n, p),
        covariates=covariates,
        noise=as_noise(arrays.get("noise"), n, p),
        terms=schema.terms,
        variables=schema.values,
        time=as_values(arrays["time"], n) if schema.time else None,
        **tables,
    )


def _solved(header: Header, arrays: Arrays, data: Observations) -> Solved:
    count = data.whole_basis.shape[1]
    names = ("weights",) if data.is_gaussian else _BY_OBSERVATION
    return Solved(
        jitter=as_number(header["jitter"], "jitter"),
        tol=as_positive(header["tol"], "tol"),
        coef=as_finite(arrays["coef"], "coef").reshape(count),
        coef_covariance=as_finite(arrays["coef_covariance"], "coef_covariance").reshape(count, count),
        **{name: as_finite(data.sorted(arrays[name]), name) for name in names},
    )


def _ensemble(header: Header, arrays: Arrays, data: Observations) -> Ensemble:
    nodes = []
    for number, node in enumerate(header["nodes"]):
        prefix = f"node{number}_"
        own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        nodes.append(Node(as_positive(node["weight"], "weight"), node["estimates"], _solved(node, own, data)))
    return Ensemble(dict(zip(header["parameters"], as_finite(arrays["draws"], "draws"), strict=True)), nodes)


def _surfaces(arrays: Arrays, problem: Problem) -> Surfaces | None:
    if not problem.kinds:
        return None
    return Surfaces(**{name: as_finite(arrays[name], name) for name in Surfaces._fields if name in arrays})
