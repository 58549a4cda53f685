"""The covariance of the estimates, F⁻¹ cov(γ) F⁻¹, with the correlation between wave vectors.

Up to a constant, each estimate's error is a quadratic form zᵀA z, so their covariances are 2 tr(A_i C A_j C).
That is a first-order result. Where leakage from a few long waves fills much of the spectrum, it overstates
the spread, and refits to simulated fields take its place.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from hmle.covariance import Structure
from hmle.covariance.kernel import block
from hmle.errors import InputError
from hmle.geometry.grid import Lattice
from hmle.runtime.progress import progress
from hmle.runtime.threads import parallel_map, spans
from hmle.whittle.bootstrap import Refit, simulated
from hmle.whittle.design import GridDesign, wrapped_offsets
from hmle.whittle.embedding import Sampler, periods_for
from hmle.whittle.lags import on_offsets, packed_mesh

_EXACT_CELLS = 1600
_MAX_EXACT_CELLS = 10_000
_NONLINEAR = 0.15
_MIN_FIELDS, _MAX_FIELDS = 32, 1024


class Errors(NamedTuple):
    matrix: np.ndarray
    precision: float  # the largest relative Monte Carlo error of a standard error


def estimate_errors(refit: Refit, cov: Structure, method: str, seed: int) -> Errors:
    """The covariance of the estimates, if `cov` is true."""
    design, factors = refit.design, refit.influence / refit.spectrum
    if method == "exact" or (method == "auto" and design.lattice.size <= _EXACT_CELLS):
        return _exact(design, cov, factors)
    sampler = Sampler(design.lattice, cov)
    if method == "probes" or (method == "auto" and _is_linear(refit, sampler, seed)):
        return _probed(design, cov, factors, sampler, seed)
    return _bootstrapped(refit, sampler, seed)


def trend_bias(refit: Refit, cov: Structure) -> np.ndarray:
    """The first-order bias of the estimates, since S̄ is that of a field whose trend was not removed.

    It is zero for the mean of a complete grid without a taper, which changes only k = 0.
    """
    design = refit.design
    periods, eigenvalues = _embedding(design.lattice, cov)
    corner = tuple(map(slice, design.lattice.shape))
    loss = design.trend_loss(lambda z: fft.irfftn(eigenvalues * fft.rfftn(z, periods), periods)[corner])
    return -refit.influence @ (design.weights * loss / refit.spectrum)


def _embedding(lattice: Lattice, cov: Structure) -> tuple[list[int], np.ndarray]:
    """The periods and the eigenvalues of a circulant matrix of which C is a corner."""
    periods = periods_for(lattice.shape, 2 * np.array(lattice.shape))
    covariances = on_offsets(cov.kernel(lattice.ndim), lattice, list(map(wrapped_offsets, periods)))
    return periods, fft.rfftn(covariances).real + cov.nugget


def _exact(design: GridDesign, cov: Structure, factors: np.ndarray) -> Errors:
    """The traces from dense matrices; `factors` are the influences over the spectrum."""
    lattice, cells = design.lattice, np.flatnonzero(design.observed)
    if len(cells) > _MAX_EXACT_CELLS:
        raise InputError(
            f"exact errors are for up to {_MAX_EXACT_CELLS:,} cells, not {len(cells):,}; use probes"
        )
    kernel, points = (
        cov.kernel(lattice.ndim),
        packed_mesh(lattice, list(map(np.arange, lattice.shape))),
    )
    products = np.empty((len(factors), len(cells), len(cells)))

    def multiply(span: slice) -> None:
        rows = block(kernel, points[:, cells[span]], points)
        rows[np.arange(len(rows)), cells[span]] += cov.nugget
        transform = design.transform(rows.reshape(-1, *lattice.shape))
        for product, row in zip(products, factors, strict=True):
            product[span] = design.apply_form(row, transform).reshape(len(rows), -1)[:, cells]

    parallel_map(multiply, spans(len(cells), max(1, 2**17 // lattice.size)))
    traces = np.array([[np.einsum("ab,ba->", left, right) for right in products] for left in products])
    return Errors(traces + traces.T, 0.0)


def _probed(design: GridDesign, cov: Structure, factors: np.ndarray, sampler: Sampler, seed: int) -> Errors:
    """The traces as means of (A_i z)ᵀC (A_j z) over simulated fields z.

    That is far less noisy than the spread of the simulated scores, and always positive semi-definite.
    """
    lattice = design.lattice
    periods, eigenvalues = _embedding(lattice, cov)
    copies = np.where(2 * np.arange(periods[-1] // 2 + 1) % periods[-1], 2, 1)
    doubled = np.repeat((eigenvalues * copies).ravel(), 2) / math.prod(periods)

    def probe(fields: np.ndarray) -> np.ndarray:
        terms = []
        for transform in design.transform(fields):
            waves = fft.rfftn(design.apply_form(factors, transform), periods, axes=design.axes)
            parts = waves.reshape(len(factors), -1).view(float)
            terms.append(2 * (parts * doubled) @ parts.T)
        return np.array(terms)

    with progress("Standard errors") as advance:
        for terms in simulated(probe, sampler, lattice.size, seed, _MAX_FIELDS):
            advance()
            precision = _precision(np.diagonal(terms, axis1=1, axis2=2))
            if len(terms) >= _MIN_FIELDS and precision <= _goal(lattice.size):
                break
    mean = terms.mean(axis=0)
    return Errors((mean + mean.T) / 2, precision)


def _is_linear(refit: Refit, sampler: Sampler, seed: int) -> bool:
    """Whether the estimates respond to the data as their first-order expansion says."""
    design = refit.design
    gains = (refit.influence * design.weights).T

    def both(fields: np.ndarray) -> np.ndarray:
        return np.stack([(design.periodogram(fields) / refit.spectrum - 1) @ gains, refit(fields)[0]], axis=1)

    *_, changes = simulated(both, sampler, design.lattice.size, seed, _MIN_FIELDS)
    return bool(((changes[:, 1] - changes[:, 0]).std(axis=0) < _NONLINEAR * changes[:, 0].std(axis=0)).all())


def _bootstrapped(refit: Refit, sampler: Sampler, seed: int) -> Errors:
    """The spread of refits to simulated fields."""
    cells = refit.design.lattice.size
    with progress("Standard errors") as advance:
        for changes in simulated(lambda fields: refit(fields)[0], sampler, cells, seed, _MAX_FIELDS):
            advance()
            centred = changes - changes.mean(axis=0)
            if (precision := _precision(centred**2)) <= _goal(cells) and len(changes) >= 0.4 / _goal(
                cells
            ) ** 2:
                break
    return Errors(centred.T @ centred / (len(changes) - 1), precision)


def _goal(cells: int) -> float:
    """The relative Monte Carlo error in a standard error at which to stop."""
    return 0.035 if cells < 20_000 else 0.05


def _precision(variances: np.ndarray) -> float:
    """The largest relative error in the root of a column's mean."""
    return float((variances / variances.mean(axis=0)).std(axis=0).max()) / (2 * math.sqrt(len(variances)))
