"""Digests of the package's own source, which tell builds apart where the version number does not."""

import hashlib
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^(?:import (hmle[\w.]*)|from (hmle[\w.]*) import (\([^)]*|.*))", re.MULTILINE)


def package_digest() -> str:
    """A hash of every module."""
    return _digest((_ROOT / "hmle").rglob("*.py"))


@cache
def module_digest(path: Path) -> str:
    """A hash of a module and of all that it imports from the package at its top level, however indirectly."""
    found, waiting = set(), {path}
    while waiting:
        found.add(module := waiting.pop())
        waiting |= _imports(module) - found
    return _digest(found)


@cache
def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8")  # as text, since Git may change the line ends


def _digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256("\0".join(sorted(map(_text, paths))).encode()).hexdigest()


@cache
def _imports(path: Path) -> frozenset[Path]:
    names = []
    for plain, parent, members in _IMPORT.findall(_text(path)):
        names += [plain or parent, *(f"{parent}.{member}" for member in re.findall(r"\w+", members))]
    stems = [_ROOT.joinpath(*name.split(".")) for name in names]
    files = (file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py"))
    return frozenset(filter(Path.is_file, files))
