"""Migrations of model files from each released version to the next."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from hmle.front.plain_values import restored
from hmle.io.schema import Schema, Variable, column_numbers

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def _from_version_1(header: Header, arrays: Arrays) -> None:
    """It knew columns only as numbers, by position, and had fewer options."""
    width, names = header["features"]["n_features_in_"], header["features"]["feature_names_in_"]
    if width > arrays["sites"].shape[1] + arrays["covariates"].shape[1]:
        raise ValueError("the columns do not match the data")
    inside = column_numbers(restored(header["options"]["covariate_columns"]), names, width)
    places = [k for k in range(width) if k not in inside]
    coordinates = [Variable(names and names[k], "unknown") for k in places]
    covariates = [Variable(names and names[k], "unknown") for k in inside]
    covariates += [Variable(None, "unknown")] * (arrays["covariates"].shape[1] - len(inside))
    header["schema"] = asdict(Schema(tuple(coordinates), tuple(covariates), tuple(places), tuple(inside)))
    header["families"] = []
    later: Header = {
        "optimizer": "auto",
        "rank": None,
        "time_column": None,
        "varying": [],
        "likelihood": "gaussian",
    }
    header["options"] = later | header["options"]


def _from_version_2(header: Header, arrays: Arrays) -> None:
    """It did not list its members. One of them held the effort or the censoring, whichever the model took."""
    likelihood = header["options"]["likelihood"]
    if likelihood != "gaussian" or "working_values" in arrays or "side" in arrays:
        side = arrays.pop("side")
        if likelihood != "student_t":
            arrays["censored" if likelihood == "gaussian" else "effort"] = side
    header["options"]["approximation"] = "laplace" if "working_values" in arrays else "auto"
    header["options"] |= {"formula": None, "priors": None, "subsample": None}
    header["members"] = list(arrays)


MIGRATIONS: dict[int, Callable[[Header, Arrays], None]] = {1: _from_version_1, 2: _from_version_2}
