"""A record of what a fit has evaluated.

The search is deterministic, so a fit resumes by running again and finding its evaluations here.
"""

import base64
import hashlib
import json
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import InputError, warn
from hmle.inference.observations import Observations
from hmle.runtime.files import PathLike, atomic_path, check_output

_FAMILY = "hmle checkpoint"
_FORMAT = f"{_FAMILY} 2"


def fingerprint(data: Observations, *options: object) -> str:
    """A hash of all that a likelihood depends on, apart from its parameters' values."""
    digest = hashlib.sha256(repr(options).encode())
    for array in (
        data.points,
        data.variable,
        data.values,
        data.whole_basis,
        data.noise,
        data.effort,
        data.censored,
    ):
        digest.update(array.tobytes())
    return digest.hexdigest()


class Checkpoint(dict[str, np.ndarray]):
    """Flat arrays by a key, kept in a JSON file if a path is given."""

    def __init__(self, path: PathLike | None = None, problem: str = "") -> None:
        self._path = None if path is None else check_output(path)
        self._problem = problem
        if self._path is not None and self._path.exists() and self._path.stat().st_size:
            self._read(self._path)

    def _read(self, path: Path) -> None:
        try:
            content = json.loads(path.read_bytes())
            if not content["format"].startswith(_FAMILY):
                raise ValueError("another format")
            if (content["format"], content["problem"]) == (_FORMAT, self._problem):
                self.update({key: _decoded(text) for key, text in content["results"].items()})
                return
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is not an hmle checkpoint; remove it or choose another name") from error
        warn(f"The checkpoint {path} belongs to other data, options or versions, so the fit starts afresh.")

    def record(self, key: str, result: ArrayLike) -> None:
        self[key] = np.array(result, float).ravel()
        if self._path is None:
            return
        results = {key: _encoded(array) for key, array in self.items()}
        with atomic_path(self._path) as temporary:
            temporary.write_text(
                json.dumps({"format": _FORMAT, "problem": self._problem, "results": results})
            )


def _encoded(array: np.ndarray) -> str:
    """Some hold a number for each observation, and JSON's own numbers would take far longer to write."""
    return base64.b64encode(array.astype("<f8").tobytes()).decode()


def _decoded(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text, validate=True), "<f8").astype(float)
