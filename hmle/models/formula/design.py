"""A formula with all that it learnt from a fit's data, which makes the model's columns of any covariates."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from hmle.models.formula.expressions import Scalings, evaluate
from hmle.models.formula.parsing import Factor, GroupTerm, ModelFormula, alias, parse_formula
from hmle.models.formula.splines import Spline


class Levels(NamedTuple):
    """Of one column, or of several that are crossed."""

    numbers: np.ndarray  # a row for each, as the covariates have them
    labels: list[str]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The place of each row's level. New ones get places after the last."""
        _, numbers = np.unique(np.vstack([self.numbers, rows]), axis=0, return_inverse=True)
        known, wanted = np.split(numbers.ravel(), [len(self.labels)])
        places = np.full(numbers.max() + 1, -1)
        places[known] = np.arange(len(known))
        places[places < 0] = len(known) + np.arange(np.count_nonzero(places < 0))
        return places[wanted]


class Effect(NamedTuple):
    """A term whose coefficients are independent, with a variance that is estimated."""

    label: str
    size: int

    @property
    def parameter(self) -> str:
        return f"variance[{self.label}]"


class EffectColumns(NamedTuple):
    """Of one effect at some rows."""

    known: np.ndarray
    new: np.ndarray  # one for each level that the fit never saw


@dataclass(frozen=True)
class FormulaDesign:
    """Its covariates are a matrix with the formula's `columns`, in which a category is a number."""

    formula: ModelFormula
    categories: dict[str, Levels]  # by a factor's label
    first_levels: list[list[int]]  # for each factor of each fixed term: 1 where the first level has no column
    groups: dict[str, Levels]  # by a term's label
    splines: dict[str, Spline]
    scalings: Scalings
    at_places: list[str]  # the groups whose levels are places, which the covariance holds instead of columns

    def values(self, factor: Factor, covariates: np.ndarray) -> np.ndarray:
        columns = {alias(k): column for k, column in enumerate(covariates.T)}
        with np.errstate(all="ignore"):
            found = evaluate(ast.parse(factor.code, mode="eval").body, columns, self.scalings)
        if (wrong := ~np.isfinite(found)).any():
            row = covariates[wrong.argmax()]
            given = " and ".join(
                f"{self.formula.columns[k]} is {row[k]:g}" for k in set(self.formula.reads(factor))
            )
            raise self.formula.error(f"{factor.label} has no finite value where {given}", factor.label)
        return found

    def is_category(self, factor: Factor) -> bool:
        return factor.label in self.categories

    def _coded(self, factor: Factor, first: int, covariates: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """The names and the columns of one factor."""
        values = self.values(factor, covariates)
        if not self.is_category(factor):
            return [(factor.label, values)]
        levels = self.categories[factor.label]
        places = levels.find(values[:, None])
        if (new := places >= len(levels.labels)).any():
            known = ", ".join(levels.labels)
            raise self.formula.error(
                f"{values[new][0]:g} is a new level; the known ones are {known}", factor.label
            )
        name = self.formula.columns[self.formula.reads(factor)[0]]
        return [(f"{name}[{label}]", 1.0 * (places == k)) for k, label in enumerate(levels.labels)][first:]

    def named_columns(self, covariates: np.ndarray) -> list[tuple[str, str, np.ndarray]]:
        """Each unpenalised column, after its term's label and its own name. A smooth has a straight line."""
        found = []
        for term, firsts in zip(self.formula.fixed, self.first_levels, strict=True):
            coded = (
                self._coded(factor, first, covariates) for factor, first in zip(term, firsts, strict=True)
            )
            for parts in product(*coded):
                names, columns = zip(*parts, strict=True)
                found.append(
                    (":".join(factor.label for factor in term), ":".join(names), np.prod(columns, axis=0))
                )
        for smooth in (smooth for smooth in self.formula.smooths if not smooth.period):
            found.append((smooth.label, f"{smooth.label}: slope", self.values(smooth.factor, covariates)))
        return found

    def fixed_columns(self, covariates: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [covariates[:, :0], *(column for *_, column in self.named_columns(covariates))]
        )

    @property
    def column_groups(self) -> list[GroupTerm]:
        return [group for group in self.formula.groups if group.label not in self.at_places]

    @property
    def effects(self) -> list[Effect]:
        """Those that have columns."""
        smooths = [Effect(label, spline.heights.shape[1]) for label, spline in self.splines.items()]
        return smooths + [
            Effect(group.label, len(self.groups[group.label].labels)) for group in self.column_groups
        ]

    def level_places(self, group: GroupTerm, covariates: np.ndarray) -> np.ndarray:
        """As `Levels.find` gives them."""
        return self.groups[group.label].find(
            np.column_stack([self.values(one, covariates) for one in group.levels])
        )

    def effect_columns(self, covariates: np.ndarray) -> list[EffectColumns]:
        """For each of the `effects`."""
        found = [
            EffectColumns(
                self.splines[smooth.label](self.values(smooth.factor, covariates)), covariates[:, :0]
            )
            for smooth in self.formula.smooths
        ]
        for group in self.column_groups:
            places, count = self.level_places(group, covariates), len(self.groups[group.label].labels)
            columns = np.zeros((len(places), max(places.max(initial=0) + 1, count)))
            columns[np.arange(len(places)), places] = (
                self.values(group.slope, covariates) if group.slope else 1.0
            )
            found.append(EffectColumns(columns[:, :count], columns[:, count:]))
        return found

    def to_dict(self) -> dict[str, Any]:
        """Without the formula, whose text is among a model's options."""
        return {name: value for name, value in vars(self).items() if name != "formula"}

    @classmethod
    def from_dict(cls, text: str, plain: dict[str, Any]) -> Self:
        """From `to_dict` as JSON has it."""

        def levels(given: dict[str, Sequence[Any]]) -> dict[str, Levels]:
            return {
                key: Levels(np.array(numbers, float), list(labels))
                for key, (numbers, labels) in given.items()
            }

        splines = {
            label: Spline(np.array(knots, float), np.array(heights, float), period)
            for label, (knots, heights, period) in plain["splines"].items()
        }
        restored: dict[str, Any] = {
            "categories": levels(plain["categories"]),
            "groups": levels(plain["groups"]),
            "splines": splines,
        }
        return cls(parse_formula(text), **plain | restored)
