"""Text in a delimited file stays text: no spreadsheet runs it, and no reader takes it for layout."""

import re
from collections.abc import Sequence

import numpy as np

from hmle.io.numerals import is_missing, is_number

# Spreadsheets skip blanks and invisible characters before a formula. One that already has apostrophes gets
# another, so that taking one off always gives the text back.
_FORMULA = re.compile(r"'*[\s\x00-\x1f\x7f-\x9f\u200b-\u200f\ufeff]*[=+\-@＝＋－＠]")
# Any delimiter that a reader may try, any control character, and what starts a comment or would be trimmed.
_NEEDS_QUOTES = re.compile(r'[,;|"\x00-\x1f\x7f-\x9f\u2028\u2029]|^[\s#>/]|\s$')


def as_field(text: str) -> str:
    """Text as it is written between delimiters. No program reads a zero byte, so that is replaced."""
    text = text.replace("\0", "\ufffd")
    text = "'" + text if _is_formula(text) else text
    return in_quotes(text) if _NEEDS_QUOTES.search(text) else text


def in_quotes(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def unescaped(cells: Sequence[str] | np.ndarray) -> np.ndarray:
    """Cells without the apostrophe that `as_field`, or a spreadsheet's user, puts before a formula."""
    plain = np.array(cells, object)
    for row, cell in enumerate(plain):
        if cell[:1] == "'" and _is_formula(cell[1:]):
            plain[row] = cell[1:]
    return plain


def _is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not is_number(text) and not is_missing(text)
