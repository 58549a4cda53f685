"""The columns that go with a column of values: its qualifiers, its detection limits and its units."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from hmle import names
from hmle.io.table import Table

_QUALIFIER = {"qualifier", "qualifiers", "qual", "qualif", "remark", "remarks", "rmk"}
_FLAG = {
    *("flag", "flags", "q", "r", "cd", "status", "condition", "comment", "comments", "note", "notes"),
    *("operator", "sign", "prefix", "modifier", "symbol"),
}
_CENSORED = {"censored", "censoring", "censor", "cen", "cens"}
_NOT_DETECTED = {"nondetect", "nondetects", "nd", "bdl", "non", "not", "below", "lt"}
_DETECTED = {"detect", "detected", "detection"}
_LIMIT = {"limit", "limits", "lim", "lod", "loq", "mdl", "dl", "rl", "mrl", "pql", "ql", "rdl", "lrl", "rpt"}
_UNIT = {"unit", "units", "uom", "unite", "einheit"}
_RESULT = {"result", "results", "value", "values", "val", "measurement", "concentration", "conc"}
_FILLER = {
    *("measure", "measured", "va", "sample", "lab", "laboratory", "code", "text", "data", "name", "of", "is"),
    *("reported", "reporting", "report", "method", "quantitation", "quantification", "lev", "p", "final"),
}
_MARKS = _QUALIFIER | _FLAG | _CENSORED | _NOT_DETECTED | _DETECTED
_SIGNS = {"<", ">", "=", "<=", ">=", "≤", "≥"}
_SPELLED_OUT = re.compile(r"(?i)(not|non)[ -]?detect(ed)?")


def is_qualifier(table: Table, name: str) -> bool:
    """Whether a column may say which values are limits, by its name or by holding marks such as <."""
    sample = {str(cell).strip() for cell in table._sample(name)}
    if sample & _SIGNS and all(cell in _SIGNS or cell.isalpha() for cell in sample):
        return True
    if any(re.search(r"\d", cell) for cell in sample) and table.kind(name) == "number":
        return bool(polarity(name)) and {cell.removesuffix(".0") for cell in sample} <= {"-1", "0", "1"}
    # An analyte that was never found has such words in every row.
    is_spelled_out = any(map(_SPELLED_OUT.fullmatch, sample)) and _varies(table, name)
    return is_spelled_out or (bool(sample and _words(name) & _MARKS) and table.kind(name) != "date")


def _varies(table: Table, name: str) -> bool:
    return len(np.unique(table.categories(name).codes)) > 1


def is_from_laboratory(name: str) -> bool:
    """Whether a qualifier's name makes its U "undetected". Among other flags, U may be "unverified"."""
    return bool(_words(name) & (_QUALIFIER | _DETECTED | _CENSORED | {"lab", "laboratory", "r"}))


def polarity(name: str) -> str | None:
    """What TRUE means in a column of this name: "censored", "not detected" or "detected"."""
    meanings = {"censored": _CENSORED, "not detected": _NOT_DETECTED, "detected": _DETECTED}
    return next((meaning for meaning, words in meanings.items() if _words(name) & words), None)


def is_limit(table: Table, name: str) -> bool:
    """Whether a column holds detection limits."""
    is_named = bool(_words(name) & _LIMIT) and not is_unit(name)
    if not is_named or table.kind(name) != "number" or is_qualifier(table, name):
        return False
    # In a drill hole, RL is the reduced level.
    return _words(name) != {"rl"} or any(is_qualifier(table, other) for other in table.columns)


def is_unit(name: str) -> bool:
    """Whether the name is that of a column of units."""
    return bool(_words(name) & _UNIT)


def is_result(name: str) -> bool:
    """Whether the name says only that the column holds the results, as "Sample Measurement" does."""
    return bool(_words(name) & _RESULT) and _words(name) <= _RESULT | _FILLER


def is_companion(table: Table, name: str) -> bool:
    """Whether a column says something of another's values, and holds none of its own."""
    return is_qualifier(table, name) or is_limit(table, name)


def measurements(table: Table, taken: Collection[str]) -> list[str]:
    """The columns that a companion may belong to."""
    free = [name for name in table.numeric_columns if name not in taken and not names.is_label(name)]
    return [name for name in free if not (is_companion(table, name) or names.is_depth(name))]


def possible_owners(companion: str, among: Sequence[str]) -> list[str]:
    """The columns that a companion may go with: those that share its name, else the results, else any."""
    subject = _subject(companion)
    named = [name for name in among if subject and subject <= _subject(name, _RESULT | _FILLER)]
    fewest = min((len(_words(name)) for name in named), default=0)
    closest = [name for name in named if len(_words(name)) == fewest]
    return closest or [name for name in among if is_result(name)] or list(among)


def owner(table: Table, companion: str, among: Sequence[str]) -> str | None:
    """The one column that a companion goes with. Of several, it may be the only one beside it."""
    possible = possible_owners(companion, among)
    order = [name for name in table.columns if name in possible or name == companion]
    place = order.index(companion)
    beside = [name for name in order[max(place - 1, 0) : place + 2] if name != companion]
    return beside[0] if len(beside) == 1 else None


def unit_columns(table: Table, name: str) -> list[str]:
    """The columns that give the unit of one that holds values or limits."""
    units = [one for one in table.columns if is_unit(one) and table.kind(one) == "category"]
    units = [one for one in units if bool(_words(one) & _LIMIT) == bool(_words(name) & _LIMIT)]
    return [one for one in units if _subject(one) <= _subject(name, _RESULT | _FILLER)]


def _words(name: str) -> set[str]:
    """The USGS names a value p00618, and its remark r00618."""
    return {part for word in names.words(name) for part in re.sub(r"^([pr])(\d{5})$", r"\1 \2", word).split()}


def _subject(name: str, general: Collection[str] = _MARKS | _LIMIT | _UNIT | _RESULT | _FILLER) -> set[str]:
    """What a name says beyond its kind: "as" of As_qualifier. A leading P is phosphorus, and no filler."""
    leading = set(names.words(name)[:1]) & {"p"}
    return _words(name).difference(general) | leading
