"""Compiled code on disk, outside the package: pip would leave it behind, in the way of the next install.

Each entry is one file, named by a hash of all that went into it. So there is no index to fall out of step,
and any number of installs, versions and processes can share the folder.
"""

import hashlib
import logging
import pickle
import secrets
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from hmle.runtime.progress import notify
from hmle.runtime.sources import module_digest

_TOOLS = sys.version, numba.__version__, llvmlite.__version__, np.__version__
_UNUSED_SECONDS = 30 * 86_400
_CHECKSUM = hashlib.sha256().digest_size
_log = logging.getLogger(__name__)


def cache_folder() -> Path:
    """Where compiled code is kept."""
    chosen = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    return Path(chosen, "hmle") if chosen else Path(user_cache_dir("hmle", appauthor=False))


class CodeCache(NullCache):
    """The cache of one function. Unlike numba's own, it notices a change to a callee in another file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        # Now, as the file may be replaced while this process still runs what it imported.
        self._source = module_digest(Path(function.__code__.co_filename))

    @property
    def cache_path(self) -> str:
        return str(cache_folder())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            path = self._path(sig, target_context.codegen())
            content = path.read_bytes()
            if hashlib.sha256(content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
                saved, payload = pickle.loads(content[_CHECKSUM:])
                if saved == sig:
                    with suppress(OSError):
                        path.touch()
                    return CompileResult._rebuild(target_context, *payload)
        except Exception as error:  # whatever is wrong with an entry, compiling mends it
            _log.debug("compiling %s: %r", self._function.__qualname__, error)
        _announce()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        content = dumps((sig, cres._reduce()))
        with suppress(OSError):  # a full disk or no home costs the next process a compilation
            path = self._path(sig, cres.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            _prune(path.parent)
            partial = path.with_name(f"{secrets.token_hex(8)}.code")
            try:
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def _path(self, sig: Any, codegen: Any) -> Path:
        function = self._function
        enclosed = dumps([cell.cell_contents for cell in function.__closure__ or ()])
        place = function.__module__, function.__qualname__, function.__code__.co_firstlineno
        key = repr((self._source, place, enclosed, sig, codegen.magic_tuple(), _TOOLS))
        name = function.__name__.strip("<>")
        return cache_folder() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"


@cache
def _announce() -> None:
    notify("Compiling for this machine. It takes up to a minute, once; the result is cached.")


@cache
def _prune(folder: Path) -> None:
    """Remove what earlier versions left."""
    for path in folder.glob("*.code"):
        with suppress(OSError):
            if path.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                path.unlink()
