"""From the text of a formula to its terms. formulaic expands the operators, and evaluates nothing."""

import ast
import re
from functools import lru_cache
from typing import Any, NamedTuple

from hmle.errors import InputError
from hmle.models.formula.expressions import FUNCTIONS, SCALINGS, Forbidden, columns_of

_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*[(=])")
_GROUP = re.compile(r"(?<![\w)])\(([^|()]*(?:\([^|()]*\)[^|()]*)*)\|\|?([^|()]*)\)")
_ALIAS = re.compile(r"_column_(\d+)_")
_LONGEST = 5000  # characters
_MOST_PRODUCTS = 10  # of `*` in one formula; each may double its terms
_USUAL_KNOTS, _FEWEST_KNOTS, _MOST_KNOTS = 12, 3, 100


class Factor(NamedTuple):
    """A column, an expression of columns, or a column as categories."""

    label: str
    code: str  # Python's syntax for it, with `columns[k]` under the name of `alias(k)`
    is_category: bool = False


class SmoothTerm(NamedTuple):
    label: str
    factor: Factor
    knots: int
    period: float | None


class GroupTerm(NamedTuple):
    label: str
    levels: tuple[Factor, ...]  # several are crossed
    slope: Factor | None


class ModelFormula(NamedTuple):
    text: str
    columns: tuple[str, ...]
    fixed: tuple[tuple[Factor, ...], ...] = ()
    smooths: tuple[SmoothTerm, ...] = ()
    groups: tuple[GroupTerm, ...] = ()
    fields: tuple[Factor, ...] = ()

    def error(self, problem: str, part: str = "") -> InputError:
        """With the formula, and marks under a part of it."""
        marks = ""
        for wanted in filter(None, [part, *re.findall(r"\w+", part)]):
            spaced = r"\s*`?".join(map(re.escape, wanted.replace(" ", "")))
            if found := re.search(rf"(?<!\w){spaced}(?!\w)", self.text) or re.search(spaced, self.text):
                marks = f"\n    {' ' * found.start()}{'^' * len(found[0])}"
                break
        return InputError(f"in the formula, {problem}\n    {self.text}{marks}")

    def reads(self, factor: Factor) -> list[int]:
        """The places among `columns` of those in a factor."""
        return [int(number) for number in _ALIAS.findall(factor.code)]

    def use_of(self, column: int) -> str:
        """Whether it is only ever a "group", or a "category" and perhaps a group, or else a "value"."""
        plain = [factor for term in self.fixed for factor in term]
        slopes = [group.slope for group in self.groups if group.slope]
        others = [*plain, *slopes, *(smooth.factor for smooth in self.smooths), *self.fields]
        uses = {factor.is_category for factor in others if column in self.reads(factor)}
        return "value" if False in uses else "category" if uses else "group"


def alias(column: int) -> str:
    """Any name of a column goes through the parsers as this."""
    return f"_column_{column}_"


def parse_formula(text: Any) -> ModelFormula:
    if not isinstance(text, str) or not text.strip(" ~\n") or len(text) > _LONGEST:
        raise InputError(f"formula must be text such as 'depth + (1 | vessel)', not {text!r:.60}")
    return _parsed(" ".join(text.split()))


@lru_cache(16)
def _parsed(text: str) -> ModelFormula:
    columns: list[str] = []

    def renamed(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        columns.extend([name] * (name not in columns))
        return alias(columns.index(name))

    code = _NAME.sub(renamed, text.removeprefix("~")).replace("^", "**")
    reader = _Reader(ModelFormula(text, tuple(columns)))
    return reader.read(code)


class _Reader:
    def __init__(self, formula: ModelFormula) -> None:
        self._formula = formula
        self._error = formula.error

    def _label(self, code: str) -> str:
        return _ALIAS.sub(lambda found: self._formula.columns[int(found[1])], code.strip())

    def read(self, code: str) -> ModelFormula:
        self._check_signs(code)
        groups = [group for found in _GROUP.finditer(code) for group in self._groups(*found.groups())]
        terms = self._terms(_GROUP.sub("_group_", code))
        if ["1"] not in terms:
            raise self._error(
                "the constant cannot be removed, as it belongs to the trend; use trend='zero'", "0 1"
            )
        fixed, smooths, fields = [], [], []
        for term in (term for term in terms if term not in (["1"], ["_group_"])):
            special = next((one for one in term if re.match(r"s\(|field\(|_group_", one)), None)
            if special is None:
                fixed.append(tuple(map(self._factor, term)))
            elif len(term) > 1:
                raise self._error(
                    "a smooth, a field or a group cannot be in an interaction", self._label(special)
                )
            elif special.startswith("s("):
                smooths.append(self._smooth(special))
            else:
                fields.append(self._field(special))
        found = tuple(fixed), tuple(smooths), tuple(dict.fromkeys(groups)), tuple(fields)
        return ModelFormula(self._formula.text, self._formula.columns, *found)

    def _check_signs(self, code: str) -> None:
        if "~" in code:
            raise self._error("there is no left-hand side, as y holds the values", "~")
        if odd := re.search(r"[^\w\s+\-*/:()|,.=<>]", code):
            raise self._error(
                f"{odd[0]} has no meaning; put an odd name of a column between backticks", odd[0]
            )
        if "|" in _GROUP.sub("", code):
            raise self._error("a group is written as (1 | g) or (0 + a | g)", "|")
        if len(re.findall(r"(?<!\*)\*(?!\*)", code)) > _MOST_PRODUCTS or re.search(r"\) *\*\* *\d\d", code):
            raise self._error("there would be too many interactions", "*")

    def _terms(self, code: str) -> list[list[str]]:
        """The factors of each term, with "1" for a constant."""
        from formulaic import Formula as Parsed
        from formulaic.errors import FormulaicError

        try:
            return [[factor.expr for factor in term.factors] for term in Parsed(code)]  # type: ignore[attr-defined]
        except (FormulaicError, SyntaxError, RecursionError) as error:
            problem, _, shown = str(error).partition("\n")
            marked = re.search("⧛(.*?)⧚", re.sub(r"\x1b\[[\d;]*m", "", shown))
            place = self._label(marked[1]) if marked else "("
            raise self._error(f"the syntax is wrong: {self._label(problem)}", place) from None

    def _tree(self, code: str) -> ast.expr:
        try:
            return ast.parse(code.strip(), mode="eval").body
        except (SyntaxError, RecursionError):
            raise self._error("the syntax is wrong", self._label(code)) from None

    def _factor(self, code: str) -> Factor:
        match self._tree(code):
            case ast.Call(ast.Name("C" | "factor"), [ast.Name(name)], []):
                return Factor(self._label(f"C({name})"), name, True)
            case tree:
                return self._expression(tree)

    def _expression(self, tree: ast.expr) -> Factor:
        code = ast.unparse(tree)
        try:
            names = columns_of(tree)
        except Forbidden as part:
            allowed = ", ".join(["C", "s", "field", *SCALINGS, *FUNCTIONS])
            place = self._label(str(part))
            raise self._error(f"{place} is not allowed here. The functions are {allowed}", place) from None
        if not names or not all(map(_ALIAS.fullmatch, names)):
            raise self._error("a term needs a column", self._label(code))
        return Factor(self._label(code).replace(" ** ", "**"), code)

    def _smooth(self, code: str) -> SmoothTerm:
        call, usage = self._tree(code), "a smooth is written as s(a), s(a, k=20) or s(a, period=365.25)"
        if not isinstance(call, ast.Call) or len(call.args) != 1:
            raise self._error(usage, self._label(code))
        options: dict[Any, Any] = {one.arg: getattr(one.value, "value", None) for one in call.keywords}
        knots, period = options.pop("k", _USUAL_KNOTS), options.get("period", 1)
        if options.keys() - {"period"} or type(period) not in (int, float) or not period > 0:
            raise self._error(usage, self._label(code))
        if type(knots) is not int or not _FEWEST_KNOTS <= knots <= _MOST_KNOTS:
            raise self._error(f"k must be from {_FEWEST_KNOTS} to {_MOST_KNOTS}", self._label(code))
        factor = self._expression(call.args[0])
        return SmoothTerm(f"s({factor.label})", factor, knots, options.get("period"))

    def _field(self, code: str) -> Factor:
        match self._tree(code):
            case ast.Call(_, [argument], []):
                return self._expression(argument)
        raise self._error("a coefficient that varies in space is written as field(a)", self._label(code))

    def _groups(self, left: str, right: str) -> list[GroupTerm]:
        """An intercept and each slope are independent of each other."""
        found = []
        for names in (term for term in self._terms(right) if term != ["1"]):
            if not all(map(_ALIAS.fullmatch, names)):
                raise self._error("the levels of a group come from columns", self._label(right))
            levels = tuple(Factor(self._label(name), name, True) for name in names)
            group = ":".join(level.label for level in levels)
            for term in self._terms(left):
                if len(term) > 1:
                    raise self._error("a random slope is of one column or expression", self._label(left))
                slope = None if term == ["1"] else self._expression(self._tree(term[0]))
                found.append(GroupTerm(f"{slope.label}|{group}" if slope else group, levels, slope))
        if not found:
            raise self._error("a group is written as (1 | g) or (0 + a | g)", "|")
        return found
