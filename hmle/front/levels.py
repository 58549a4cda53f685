"""The refusal of a category in which no value says how high the field is."""

import numpy as np

from hmle.errors import InputError
from hmle.inference.observations import Observations, naming
from hmle.io.schema import Schema, Variable


def check_levels(schema: Schema, data: Observations) -> None:
    """Only the schema knows the first level, which has no term of its own."""
    covariates, column = data.locations.covariates, 0
    for number, covariate in enumerate(schema.covariates, 1):
        width = len(covariate.terms(number))
        own = covariates[:, column : column + width]
        if covariate.levels and covariate.coding != "group":  # a group's prior keeps its effects finite
            places = (
                np.arange(covariate.reference, len(covariate.levels))
                if covariate.coding == "columns"
                else [1]
            )
            _check(data, covariate, covariate.name or str(number), own @ places)
        column += width


def _check(data: Observations, covariate: Variable, name: str, levels: np.ndarray) -> None:
    for variable, (model, own) in enumerate(zip(data.models, data.members, strict=True)):
        ends = model.ends(data.values[own], data.censored[own], data.effort[own])
        for word, is_at_end in ends.items():
            if is_at_end.all():  # that has its own refusal
                continue
            others = np.bincount(levels[own].astype(int), ~is_at_end, len(covariate.levels))
            counts = np.bincount(levels[own].astype(int), minlength=len(covariate.levels))
            if stuck := np.flatnonzero((others == 0) & (counts > 0)).tolist():
                listed = " and ".join(repr(covariate.levels[k]) for k in stuck)
                with naming(data.variables[variable] if data.variables else ""):
                    raise InputError(
                        f"the covariate {name} separates the values: all {counts[stuck].sum():,} with the "
                        f"level {listed} are {word}, so that level's effect has no finite estimate. Merge it "
                        "with another level, or leave its rows out"
                    )
