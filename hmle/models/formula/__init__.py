"""Formulas: their text, their safe evaluation, and the columns that they make of the covariates."""

from hmle.models.formula.design import Design, Effect
from hmle.models.formula.learning import Column, learn_design
from hmle.models.formula.parsing import Formula, parse_formula

__all__ = ["Column", "Design", "Effect", "Formula", "learn_design", "parse_formula"]
