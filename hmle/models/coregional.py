"""The parameters of several variables: a matrix of sills for each structure, and one for the nugget."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmle.covariance import Coregional, Covariance, Nested, Parameter, Structure
from hmle.covariance.coregional import as_matrix, correlations, entry_names
from hmle.errors import InputError
from hmle.models.parameters import Parameters, Slot, Values

_VARIANCE = Parameter(0.0, (0.0, 1e8), link="linear", unit="variance")
_COVARIANCE = Parameter(0.0, (-1e8, 1e8), domain=(-math.inf, math.inf), link="linear", unit="variance")
_CORRELATION = Parameter(0.0, (-1.0, 1.0), domain=(-1.0, 1.0), link="correlation")


class CoregionalParameters(Parameters):
    """Each entry of a matrix has a name, as in ``sills[lead,zinc]_1``; ``sills_1`` stands for them all."""

    def __init__(self, variables: Sequence[str], *arguments: Any, **options: Any) -> None:
        self.variables, self.entries = tuple(variables), entry_names(variables)
        super().__init__(*arguments, **options)
        self.matrices = [*(("sills", suffix) for suffix in self.families), ("nugget", "")]
        if self.transform and self.transform.parameters:
            raise InputError(
                f"transform={self.transform.name!r} holds for one variable, whose level and shape its "
                "parameters are; several can take 'log'"
            )
        if bounded := self.bounds.keys() & self.in_unit("variance"):
            raise InputError(
                f"{min(bounded)} cannot have bounds, as its matrix is only kept positive semi-definite"
            )
        for key, suffix in self.matrices:
            held = {pair: self.fixed.get(key + entry + suffix) for entry, pair in self.entries.items()}
            unlinked = all(value == (None if a == b else 0) for (a, b), value in held.items())
            if len({value is None for value in held.values()}) > 1 and not unlinked:
                raise InputError(
                    f"fix all of {key + suffix}, or all its entries off the diagonal at 0, or none"
                )

    @property
    def holdable(self) -> list[str]:
        return [name for name, slot in self.slots.items() if slot.axis not in self.entries]

    def variance_names(self, suffix: str) -> list[str]:
        return [f"sills{entry}{suffix}" for entry, (a, b) in self.entries.items() if a == b]

    def nugget_names(self, variable: int) -> list[str]:
        own = [entry for entry, pair in self.entries.items() if pair == (variable, variable)]
        links = [entry for entry, pair in self.entries.items() if pair.count(variable) == 1]
        return ["nugget" + entry for entry in (*own, *links)]

    def declared(self, name: str) -> Parameter:
        return _CORRELATION if "correlation[" in name else super().declared(name)

    def matrix(self, values: Mapping[str, float], key: str, suffix: str) -> np.ndarray:
        """The sills of one structure, or the nugget."""
        matrix = np.empty((len(self.variables),) * 2)
        for entry, (a, b) in self.entries.items():
            matrix[a, b] = matrix[b, a] = values[key + entry + suffix]
        return matrix

    def by_entry(self, matrix: np.ndarray, key: str, suffix: str = "") -> Values:
        """The inverse of `matrix`."""
        return {key + entry + suffix: float(matrix[pair]) for entry, pair in self.entries.items()}

    def correlations(self, values: Mapping[str, float]) -> Values:
        """Between the variables at one place: in the field, in each structure, and in the noise."""
        *sills, nugget = (self.matrix(values, *one) for one in self.matrices)
        matrices = {("correlation", ""): np.sum(sills, axis=0)}
        matrices |= {("correlation", suffix): one for suffix, one in zip(self.families, sills, strict=True)}
        return {
            key + entry + suffix: float(np.clip(correlations(matrix)[a, b], -1, 1))
            for (key, suffix), matrix in (matrices | {("nugget_correlation", ""): nugget}).items()
            for entry, (a, b) in self.entries.items()
            if a != b
        }

    def assemble(self, values: Mapping[str, float]) -> Any:
        terms: list[Coregional] = []
        for suffix in self.families:
            nugget = 0.0 if terms else self.matrix(values, "nugget", "")
            terms.append(
                Coregional(self.matrix(values, "sills", suffix), self._structure(values, suffix), nugget)
            )
        return terms[0] if len(terms) == 1 else Nested(tuple(terms))

    def _variances(self, cov: Covariance) -> Values:
        values = self.by_entry(cov.nugget, "nugget") if cov.n_variables else {}
        for suffix, term in zip(self.families, cov.components if values else (), strict=False):
            values |= self.by_entry(term.sills, "sills", suffix)
        return values

    def _variance_slots(self, part: Structure, key: str, suffix: str) -> list[Slot]:
        key = "sills" if key == "variance" else key
        return [
            Slot(_VARIANCE if a == b else _COVARIANCE, key, entry, suffix)
            for entry, (a, b) in self.entries.items()
        ]

    def _split(self, values: Mapping[str, Any], d: int) -> dict[str, Any]:
        """One entry for each of a matrix's. A number or a vector is its diagonal."""
        entries: dict[str, Any] = {}
        others = dict(values)
        for name in values:
            key, _, number = str(name).partition("_")
            if key in ("sills", "nugget"):
                matrix = as_matrix(others.pop(name), name, len(self.variables))
                entries |= self.by_entry(matrix, key, f"_{number}" * bool(number))
        return entries | super()._split(others, d)
