"""Formulas: their text, their safe evaluation, and the columns that they make of the covariates."""

from hmle.models.formula.design import Effect, FormulaDesign
from hmle.models.formula.learning import Column, learn_design
from hmle.models.formula.parsing import ModelFormula, parse_formula

__all__ = ["Column", "Effect", "FormulaDesign", "ModelFormula", "learn_design", "parse_formula"]
