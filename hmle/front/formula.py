"""The covariates that a formula names, and the design that it learns from them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hmle.front.model_schema import ModelSchema
from hmle.front.tables import covariates_table
from hmle.inference.observations import Sample
from hmle.io.schema import Variable, has_levels, match_covariates
from hmle.io.table import Table
from hmle.kriging.terms import term_columns
from hmle.models.formula import Column, ModelFormula, learn_design
from hmle.models.surfaces import as_kinds

Source = tuple[Table, str]


def formula_sources(formula: ModelFormula, offered: Sequence[Source]) -> list[Source]:
    """Those of the offered columns that the formula names, in its order."""
    found = []
    for name in formula.columns:
        own = [
            (table, column) for table, column in offered if table.has_header and table.find(name) == column
        ]
        if not own:
            names = ", ".join(column for table, column in offered if table.has_header)
            known = f"it has {names}" if names else "give covariates= as a DataFrame"
            raise formula.error(f"{name} is not a column of the covariates; {known}", name)
        found.append(own[0])
    return found


def formula_variables(formula: ModelFormula, sources: Sequence[Source]) -> tuple[Variable, ...]:
    """Each category is one column of numbers. Only a group may have new levels later."""
    variables = []
    for number, (table, column) in enumerate(sources):
        use = formula.use_of(number)
        if use == "value" and not has_levels(table, column):
            variable = Variable.of_covariate(table, column)
        else:
            levels = tuple(table.categories(column).remove_unused_categories().categories)
            variable = Variable(column, "category", levels, coding="group" if use == "group" else "number")
        variables.append(replace(variable, name=formula.columns[number]))
    return tuple(variables)


def with_design(
    sample: Sample,
    formula: ModelFormula,
    variables: Sequence[Variable],
    options: Mapping[str, Any],
    constant: bool,
) -> Sample:
    """`constant` is whether the model has a level of its own."""
    columns = [Column(values, one.levels) for values, one in zip(sample.covariates.T, variables, strict=True)]
    is_plain = not (sample.variables or formula.fields or as_kinds(options["varying"]))
    places = (
        np.unique(sample.sites, axis=0, return_inverse=True)[1].ravel()
        if is_plain and formula.groups
        else None
    )
    return sample.designed(learn_design(formula, columns, places, constant))


def read_term_covariates(model: ModelSchema, label: str, given: Any, n: int) -> np.ndarray:
    """The columns that one term reads. The others are as in the first row of the data."""
    rows, table = np.tile(model.posterior.problem.sample.covariates[0], (n, 1)), covariates_table(given, n)
    for k in term_columns(model.posterior, label):
        variable = model.columns.covariates[k]
        rows[:, k : k + 1] = variable.encode(table, *match_covariates(table, [variable.name or ""]))
    return rows
