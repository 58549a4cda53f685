"""Paths for pyogrio, which takes any for an address: to it, `a!b.gpkg` is b.gpkg in the archive a."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hmle.errors import InputError


def is_literal(path: Path) -> bool:
    """Whether pyogrio takes this path as it stands."""
    from pyogrio.util import vsi_path

    return bool(vsi_path(str(path)) == str(path))


@contextmanager
def stand_in(path: Path) -> Iterator[Path]:
    """A path in a temporary folder, with nearly the same name, that pyogrio takes as it stands."""
    with tempfile.TemporaryDirectory(prefix="hmle-") as folder:
        other = Path(folder, re.sub(r"[!;?\t\r\n]|\.(?=zip$)", "_", path.name))
        if not is_literal(other):
            raise InputError(f"GDAL cannot use the temporary folder {folder}; set TMPDIR to another")
        yield other


@contextmanager
def readable(path: Path) -> Iterator[Path]:
    """The path itself, or else a link to it, beside links to the files that share its stem."""
    if is_literal(path):
        yield path
        return
    with stand_in(path) as other:
        _link(path, other)
        for one in path.parent.iterdir():
            if one != path and one.name.startswith(f"{path.stem}."):
                _link(one, other.with_name(other.stem + one.name.removeprefix(path.stem)))
        yield other


def _link(original: Path, link: Path) -> None:
    try:
        link.symlink_to(original, original.is_dir())
    except OSError:  # Windows lets few users make links
        (shutil.copytree if original.is_dir() else shutil.copyfile)(original, link)
