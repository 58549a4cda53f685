"""The levels, knots and scalings that a formula takes from a fit's data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmle.models.formula.design import FormulaDesign, Levels
from hmle.models.formula.parsing import Factor, GroupTerm, ModelFormula
from hmle.models.formula.splines import learn_spline

MOST_COEFFICIENTS = 2000  # of a formula; each costs a solve in every likelihood
_MOST_AS_COLUMNS = 300  # levels that each lie at one place; more are quicker as a part of the covariance
_FEWEST_TO_SMOOTH = 3  # distinct values
_COLLINEAR = 1e-9


class Column(NamedTuple):
    """What a fit knows of one of a formula's columns."""

    values: np.ndarray
    labels: Sequence[str] = ()  # of the categories that its values count, if they do


def learn_design(
    formula: ModelFormula, columns: Sequence[Column], places: np.ndarray | None, constant: bool
) -> FormulaDesign:
    """`places` numbers the rows' sites, if the covariance may hold a group.

    `constant` is whether the trend has one.
    """
    return _Learner(formula, columns).learn(places, constant)


class _Learner:
    def __init__(self, formula: ModelFormula, columns: Sequence[Column]) -> None:
        self._formula = formula
        self._columns = columns
        self._covariates = np.array([column.values for column in columns]).T
        self._design = FormulaDesign(formula, {}, [], {}, {}, {}, [])

    def learn(self, places: np.ndarray | None, constant: bool) -> FormulaDesign:
        formula, design = self._formula, self._design
        for factor in (factor for term in formula.fixed for factor in term):
            if factor.is_category or (factor.code.isidentifier() and self._is_of_text(factor)):
                design.categories[factor.label] = self._levels([factor])
            else:
                self._numbers(factor)
        design.first_levels.extend(self._first_levels(constant))
        for smooth in formula.smooths:
            x = self._numbers(smooth.factor)
            if smooth.label in design.splines:
                raise formula.error(f"{smooth.label} is there twice", smooth.label)
            if len(np.unique(x)) < _FEWEST_TO_SMOOTH:
                raise formula.error(
                    f"{smooth.label} needs at least {_FEWEST_TO_SMOOTH} distinct values", smooth.label
                )
            design.splines[smooth.label] = learn_spline(x, smooth.knots, smooth.period)
        for group in formula.groups:
            design.groups[group.label] = self._levels(group.levels)
            if places is not None and not design.at_places and self._lies_at_places(group, places):
                design.at_places.append(group.label)
        for factor in (*formula.fields, *(group.slope for group in formula.groups if group.slope)):
            if not self._numbers(factor).any():
                raise formula.error(f"{factor.label} is 0 in every row", factor.label)
        self._check_size()
        self._check_collinear(constant)
        return design

    def _is_of_text(self, factor: Factor) -> bool:
        return any(self._columns[k].labels for k in self._formula.reads(factor))

    def _numbers(self, factor: Factor) -> np.ndarray:
        if self._is_of_text(factor):
            raise self._formula.error(
                f"{factor.label} needs numbers, but its column holds categories", factor.label
            )
        return self._design.values(factor, self._covariates)

    def _levels(self, factors: Sequence[Factor]) -> Levels:
        own = [self._columns[self._formula.reads(factor)[0]] for factor in factors]
        numbers = np.unique(np.column_stack([column.values for column in own]), axis=0)
        if len(numbers) < 2:
            raise self._formula.error(f"{factors[0].label} has only one level", factors[0].label)

        def label(column: Column, number: float) -> str:
            return column.labels[int(number)] if column.labels else f"{number:.15g}"

        return Levels(numbers, [":".join(map(label, own, row)) for row in numbers])

    def _first_levels(self, constant: bool) -> list[list[int]]:
        """As in R: a category drops its first level where the term without it is in the model too."""
        present = {frozenset(term) for term in self._formula.fixed}
        if constant:
            present.add(frozenset())
        found = []
        for term in self._formula.fixed:
            found.append([int(frozenset(term) - {factor} in present) for factor in term])
            if len(term) == 1 and self._design.is_category(term[0]):  # all its levels make a constant
                present.add(frozenset())
        return found

    def _lies_at_places(self, group: GroupTerm, places: np.ndarray) -> bool:
        """Whether it has many levels, each with a site of its own."""
        count = len(self._design.groups[group.label].labels)
        if group.slope or count <= _MOST_AS_COLUMNS:
            return False
        pairs = np.unique(
            np.column_stack([self._design.level_places(group, self._covariates), places]), axis=0
        )
        return count == len(pairs) == places.max() + 1

    def _check_size(self) -> None:
        design = self._design
        sizes = {effect.label: effect.size for effect in design.effects}
        for term in self._formula.fixed:
            counts = (len(design.categories[one.label].labels) for one in term if design.is_category(one))
            sizes[":".join(factor.label for factor in term)] = int(np.prod([*counts]))
        if sum(sizes.values()) > MOST_COEFFICIENTS:
            largest = max(sizes, key=sizes.__getitem__)
            raise self._formula.error(
                f"{largest} has {sizes[largest]:,} levels, but the limit for all the terms is "
                f"{MOST_COEFFICIENTS:,}. Only a group whose levels each have one site of their own may have "
                "more, in a model of one variable without field() or varying=",
                largest,
            )

    def _check_collinear(self, constant: bool) -> None:
        named = self._design.named_columns(self._covariates)
        if not named or len(named) > len(self._covariates):  # the trend refuses more terms than values
            return
        matrix = np.column_stack([column for *_, column in named])
        sizes = np.linalg.norm(matrix, axis=0)
        centred = matrix - matrix.mean(axis=0) if constant else matrix
        left = np.abs(np.diagonal(np.linalg.qr(centred, mode="r")))
        for (label, name, _), is_lost in zip(named, left <= _COLLINEAR * sizes, strict=True):
            if is_lost:
                problem = f"the terms are collinear: {name} is constant, or a combination of those before it"
                raise self._formula.error(problem, label)
