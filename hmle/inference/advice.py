"""Advice that a fit gives only if it would be accepted."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hmle.errors import InputError
from hmle.inference.observations import Sample
from hmle.inference.problem import Problem

_OPTION = re.compile(r"\b(\w+)=('[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\})")
_LIKELIHOOD = re.compile(r"likelihood='(\w+)'")


def advised_options(text: str) -> dict[str, Any]:
    """The options that a sentence spells out, as in ``try transform='log'``."""
    return {
        name: ast.literal_eval(re.sub(r"\binf\b", "1e999", value)) for name, value in _OPTION.findall(text)
    }


class Adviser:
    """For one variable of a problem. It reads the sentence itself, so what is printed is what was tried."""

    def __init__(self, problem: Problem, variable: int) -> None:
        self._problem = problem
        self._variable = variable

    def first(self, *sentences: str) -> str:
        """The first whose options would be accepted, with a space before it; or nothing."""
        for sentence in filter(None, sentences):
            spelled = _LIKELIHOOD.sub(self._for_this_variable, sentence)
            if self._accepts(self._problem.sample, advised_options(spelled)):
                return f" {spelled}"
        return ""

    def for_uneven_errors(self) -> str:
        return self.first("Try varying=('variance', 'nugget').", "Try varying='variance'.")

    def for_heavy_tails(self) -> str:
        heavier = self._problem.data.models[self._variable].heavier
        robust = self.first(f"Try likelihood={heavier!r}.") if heavier else ""
        if self._problem.options["transform"]:
            return robust
        return robust + self.first("If the values are skewed, try transform='log'.")

    def for_ties(self, limit: float, side: int) -> str:
        """The command line has a flag only for a lower limit."""
        how = "with censored=" if side < 0 else f"as censored, which in a table is >{limit:g}"
        sentence = f"If it is a limit, mark them {how}."
        sample = self._problem.sample
        censored = np.zeros(sample.values.shape) if sample.censored is None else sample.censored.copy()
        own = censored.reshape(len(censored), -1)[:, self._variable]
        own[sample.values.reshape(len(censored), -1)[:, self._variable] == limit] = side
        return f" {sentence}" if self._accepts(sample._replace(censored=censored), {}) else ""

    def _for_this_variable(self, match: re.Match[str]) -> str:
        names = [model.name for model in self._problem.data.models]
        names[self._variable] = match[1]
        return match[0] if len(set(names)) == 1 else f"likelihood={names!r}"

    def _accepts(self, sample: Sample, changes: dict[str, Any]) -> bool:
        options = self._problem.options
        if changes.keys() - options.keys():  # a family of the user's own may advise anything
            return True
        if "fixed" in changes:
            changes["fixed"] = self._problem.parameters.fixed | changes["fixed"]
        if isinstance(changes.get("covariance"), str) and isinstance(options["covariance"], Mapping):
            changes["covariance"] = {**options["covariance"], "family": changes["covariance"]}
        try:
            Problem(sample, options | changes).check()
        except InputError:
            return False
        return True
