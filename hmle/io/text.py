"""From bytes to text."""

import codecs
import re

from hmle.errors import InputError, warn

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_QUOTED = re.compile(r'(?<![^,\t\n])((?:"[^"]*")+)(?![^,\t\r\n])')
_OTHER_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp850", "mac_roman"]


def glimpse(head: bytes) -> str:
    """A file's first bytes as text, with no care for rare letters; "" if they are not text."""
    text = head.decode(_marked_encoding(head) or "utf-8", "replace").replace("\ufeff", "")
    # A quoted cell may hold any character.
    bare = re.sub(r'(?<![^,\t\n])(?:"[^"\0]*(?:"|\Z))+', "", text[:4096])
    odd = len(re.findall(r"[\0-\x08\x0e-\x19\x1c\x1d\x1f]", bare))
    return "" if odd > len(text[:4096]) / 100 or not head else re.sub(r"\r+\n?", "\n", text) or " "


def decode(content: bytes, source: str, encoding: str | None = None) -> str:
    """Text from bytes. A legacy code page has to be guessed, which gives a warning."""
    encoding = encoding or _unicode_encoding(content) or _code_page(content, source)
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, utf-16 or cp1252") from error
    except UnicodeError as error:
        raise InputError(f"{source} is not {encoding} text ({error}); set encoding=") from error
    if "\0" in text:
        raise InputError(f"{source} is not text in a known encoding, or is damaged: it holds zero bytes")
    # Joined files have a byte-order mark at each joint, and DOS ended a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" not in text or "\r" in text.partition("\n")[0]:
        return _with_line_feeds(text)
    # Where lines end with a line feed, a carriage return in quotation marks is part of a cell.
    parts = _QUOTED.split(text)
    parts[::2] = map(_with_line_feeds, parts[::2])
    return "".join(parts)


def _with_line_feeds(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = content[0:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > min(len(content), 4096) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _unicode_encoding(content: bytes) -> str | None:
    if marked := _marked_encoding(content):
        return marked
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "utf-8" if b"\0" in content else None
    return "utf-8"


def _code_page(content: bytes, source: str) -> str:
    """Western European unless the text then reads as noise: a table has too few words to tell more."""
    from charset_normalizer import from_bytes

    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    match = from_bytes(sample, cp_isolation=["cp1252"]).best()
    western = sample.decode("cp1252", "replace")
    foreign_words = any(len(word) > 3 and not any(map(str.isascii, word)) for word in western.split())
    if match is None or foreign_words:
        match = from_bytes(sample, cp_isolation=_OTHER_CODE_PAGES).best()
    encoding = match.encoding if match else "latin-1" if "\ufffd" in western else "cp1252"
    warn(
        f"{source} is not UTF-8 and was read as {encoding}. Numbers are not affected; if names look wrong, "
        "set encoding=."
    )
    return encoding
