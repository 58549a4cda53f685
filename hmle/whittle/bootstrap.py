"""Fields simulated from a fitted model, and quick refits to them."""

from collections.abc import Callable, Iterator

import numpy as np

from hmle.runtime.threads import parallel_map, spans, thread_count
from hmle.whittle.design import GridDesign
from hmle.whittle.embedding import Sampler
from hmle.whittle.likelihood import inverse_root

_MAX_STEPS = 30


class Refit:
    """Fits near a model, with ln S̄ taken as linear in the parameters: a convex problem with no FFT in it."""

    def __init__(self, design: GridDesign, spectrum: np.ndarray, slopes: np.ndarray) -> None:
        self.design, self.spectrum = design, spectrum
        # Combinations of the parameters whose Fisher matrix is the identity.
        self._mixing = inverse_root((slopes * design.weights) @ slopes.T)
        self._basis = self._mixing.T @ slopes
        self._pairs = np.tril_indices(len(slopes))
        self._products = self._basis[self._pairs[0]] * self._basis[self._pairs[1]] * design.weights

    @property
    def influence(self) -> np.ndarray:
        """F⁻¹m: what each wave vector's residual adds to each estimate, to first order."""
        return self._mixing @ self._basis

    def __call__(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each field's change in the parameters, by Newton's method, and its residuals X after that."""
        residuals, size = self.design.periodogram(fields) / self.spectrum, len(self._basis)
        total, hessians = np.zeros((len(fields), size)), np.empty((len(fields), size, size))
        rows, columns = self._pairs
        for _ in range(_MAX_STEPS if size else 0):
            scores = ((residuals - 1) * self.design.weights) @ self._basis.T
            if np.abs(scores).max() < 0.03 / np.sqrt(self.design.count):
                break
            hessians[:, rows, columns] = hessians[:, columns, rows] = residuals @ self._products.T
            steps = np.linalg.solve(hessians + 1e-6 * np.eye(size), scores[..., None])[..., 0]
            changes = steps @ self._basis
            # Newton overshoots where it lowers the spectrum far.
            shrink = 1.5 / np.maximum(-changes.min(axis=1, keepdims=True), 1.5)
            residuals *= np.exp(-shrink * changes)
            total += shrink * steps
        return total @ self._mixing.T, residuals


def simulated(
    measure: Callable[[np.ndarray], np.ndarray], sampler: Sampler, cells: int, seed: int, limit: int
) -> Iterator[np.ndarray]:
    """Yield the measures of all fields so far, after each batch. Batches are the same on any threads."""
    batches = list(enumerate(spans(limit, 2 * int(np.clip(2**16 // cells, 1, 16)))))

    def run(batch: tuple[int, slice]) -> np.ndarray:
        number, span = batch
        return measure(sampler.draw(span.stop - span.start, np.random.default_rng([seed, number])))

    results = []
    for group in spans(len(batches), min(thread_count(), max(1, 2**23 // cells))):
        for result in parallel_map(run, batches[group]):
            results.append(result)
            yield np.concatenate(results)
