"""Safe output: paths are checked before the work, and a file appears whole or not at all."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hmle.errors import InputError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Path:
    """Refuse a path that cannot be written, or that is one of the inputs."""
    target = Path(os.path.realpath(path))
    if any(other is not None and same_file(target, other) for other in inputs):
        raise InputError(f"the output {path} would replace an input file; choose another name")
    try:
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"the output {path} is a folder; give a file name")
        if target.exists() and not target.is_file():
            raise InputError(f"the output {path} is not a regular file")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: the file is read-only")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    return Path(path)


def check_outputs(paths: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = ()) -> None:
    """`check_output` for all the outputs of a job, which must also differ from each other."""
    sources, given = list(inputs), [path for path in paths if path is not None]
    for count, path in enumerate(given):
        check_output(path, sources)
        if any(same_file(path, earlier) for earlier in given[:count]):
            raise InputError(f"{path} is named for two outputs; give each a name of its own")


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two paths lead to one file, through links too. Neither need exist."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def output_format(path: PathLike, known: Collection[str], kind: str) -> str:
    """The ending of the path, which must be one of the known ones."""
    for ending in known:
        if os.fspath(path).lower().endswith(ending):
            return ending
    raise InputError(f"cannot write {kind} to {path}: the name must end in one of {', '.join(known)}")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same ending, which replaces `path` if the block succeeds."""
    target = Path(os.path.realpath(check_output(path)))
    temporary = target.with_name(f".hmle-{secrets.token_hex(6)}{Path(path).suffix.lower()}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)
