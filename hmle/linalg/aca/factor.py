"""The triangular H-matrix factor of a covariance matrix."""

import logging
from functools import cached_property

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.isotropy import Geometry
from hmle.covariance.kernel import pack
from hmle.linalg.aca.arithmetic import Arithmetic
from hmle.linalg.aca.assembly import LEAF_SIZE, Assembly
from hmle.linalg.aca.compression import Compressed
from hmle.linalg.aca.entries import WeightedEntries, negligible_entry
from hmle.linalg.aca.factorise import BlockElimination
from hmle.linalg.aca.ledger import Ledger
from hmle.linalg.aca.neighbours import conditional_variances
from hmle.linalg.aca.products import substitute
from hmle.linalg.aca.storage import SPLIT
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.runtime.progress import progress
from hmle.runtime.threads import serial_blas

_BLOCK_SHARE = 0.25  # of tol, for each block
_HARMLESS = 1e-4  # an error in a weighted block that no likelihood feels
_WIDE_LEAF = 256  # fewer and larger blocks are faster, where no rank keeps those between neighbours dense
_PROBES = 8
_MISJUDGED = 5  # the factor by which the weights may overrate the conditional variances
_ATTEMPTS = 3
_SPOILT = 1.0  # a cut by the rank that better weights would not mend
_log = logging.getLogger(__name__)


class RankTooLow(Exception):
    """A pivot was not positive after the rank had cut a block, so neither tol nor jitter is the remedy."""


class TriangularFactor:
    """W C W ≈ L Lᵀ, with the points in `order` and their weights on the diagonal of W.

    Attributes
    ----------
    store : BlockStore
        L.
    cut : float
        The Frobenius norm of what the rank cut from W C W, in blocks that missed the threshold.
    """

    def __init__(
        self, entries: WeightedEntries, threshold: float, rank: int | None, memory_limit: float | None
    ) -> None:
        self.order, self.weights = entries.assembly.rows.order, entries.weights
        leaves = int((entries.assembly.tree.children[:, 0, 0] < 0).sum())
        with progress("Factorising", leaves) as advance:
            ledger = Ledger(memory_limit, len(self.order), leaves)
            arithmetic = Arithmetic(entries, threshold, rank, ledger, advance)
            try:
                BlockElimination(arithmetic).run()
            except NotPositiveDefinite:
                # Only the rows up to the pivot: how far the others got depends on the threads.
                table = arithmetic.store.table
                failed = table[(table["row"] == table["column"]) & (table["rank"] == 0)][0]
                if arithmetic.cuts[table["row"] <= failed["row"]].any():
                    raise RankTooLow from None
                raise
        self.store, self.cut = arithmetic.store, float(np.linalg.norm(arithmetic.cuts))

    def pivots(self) -> np.ndarray:
        """The D of C = L D Lᵀ, in `order`."""
        table = self.store.table
        diagonal = np.flatnonzero((table["row"] == table["column"]) & (table["rank"] != SPLIT))
        roots = np.concatenate([self.store.leaves[block][0].diagonal() for block in diagonal.tolist()])
        return np.square(roots / self.weights)

    def apply(self, vectors: np.ndarray, inverse: bool, transpose: bool) -> None:
        """Overwrite each contiguous row, in `order`, with G = W⁻¹L, G⁻¹, Gᵀ or G⁻ᵀ times it."""
        scale = self.weights if inverse else 1 / self.weights
        if inverse != transpose:
            vectors *= scale
        substitute(self.store.table, 0, inverse, transpose, vectors)
        if inverse == transpose:
            vectors *= scale

    @cached_property
    def precisions(self) -> np.ndarray:
        """A rough estimate of the diagonal of C⁻¹, in the order of the points."""
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(self.order)))
        self.apply(probes, inverse=True, transpose=True)
        return np.square(probes).mean(axis=0)[np.argsort(self.order)]


def triangular_factor(
    points: np.ndarray,
    cov: Covariance,
    diagonal: np.ndarray,
    tol: float,
    rank: int | None,
    memory_limit: float | None,
    stored: Compressed | None = None,
) -> TriangularFactor:
    """Factorise K + diagonal, with errors of about `tol` against the points' conditional variances.

    Those come from near neighbours at first. If the factor shows that they are far smaller given all the
    data, as on a very smooth field, it is made again. Raises NotPositiveDefinite.
    """
    threshold, leaf_size = _BLOCK_SHARE * tol, LEAF_SIZE if rank else _WIDE_LEAF
    with serial_blas():
        kernel, scaled = cov.kernel(points.shape[1]), Geometry(cov, points[0]).scale(points)
        precisions = 1 / conditional_variances(kernel, pack(points), scaled, diagonal)
        for _ in range(_ATTEMPTS):
            weights = np.sqrt(precisions)
            negligible = negligible_entry(weights, threshold, cov.variance)
            assembly = stored.assembly if stored else Assembly(points, None, cov, negligible, leaf_size)
            entries = WeightedEntries(assembly, diagonal, weights, threshold, stored, _HARMLESS)
            factor = TriangularFactor(entries, threshold, rank, memory_limit)
            excess = factor.precisions / precisions
            misjudged = np.sqrt(np.square(excess).mean())
            _log.debug("the conditional variances were overrated by %.2g", misjudged)
            if misjudged < _MISJUDGED or factor.cut > _SPOILT:
                return factor
            del factor
            precisions *= np.maximum(excess, 1)
    raise NotPositiveDefinite  # as good as: no scale settles
