"""A record of the likelihoods that a fit has evaluated.

The search is deterministic, so a fit resumes by running again and finding its evaluations here.
"""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

from hmle.errors import InputError, warn
from hmle.inference.observations import Observations
from hmle.runtime.files import PathLike, atomic_path, check_output

_FORMAT = "hmle checkpoint 1"


def fingerprint(data: Observations, *options: str) -> str:
    """A hash of all that a likelihood depends on, apart from its parameters."""
    digest = hashlib.sha256(repr(options).encode())
    for array in (data.points, data.values, data.basis, data.noise, data.marks, data.side):
        digest.update(array.tobytes())
    return digest.hexdigest()


class Checkpoint(dict[str, Sequence[float]]):
    """Results by model, kept in a JSON file if a path is given."""

    def __init__(self, path: PathLike | None = None, problem: str = "") -> None:
        self._path, self._problem = None if path is None else check_output(path), problem
        if self._path is not None and self._path.exists() and self._path.stat().st_size:
            self._read(self._path)

    def _read(self, path: Path) -> None:
        try:
            content = json.loads(path.read_bytes())
            if content["format"] != _FORMAT:
                raise ValueError("another format")
            results = {key: tuple(map(float, numbers)) for key, numbers in content["results"].items()}
            problem = content["problem"]
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is not an hmle checkpoint; remove it or choose another name") from error
        if problem == self._problem:
            self.update(results)
        else:
            message = f"The checkpoint {path} belongs to other data or options, so the fit starts afresh."
            warn(message)

    def record(self, key: str, result: Sequence[float]) -> None:
        self[key] = result
        if self._path is not None:
            with atomic_path(self._path) as temporary:
                temporary.write_text(
                    json.dumps({"format": _FORMAT, "problem": self._problem, "results": self})
                )
