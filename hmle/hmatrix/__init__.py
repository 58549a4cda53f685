"""Hierarchical matrices, and fast products with covariance matrices."""

from typing import TYPE_CHECKING, Any

from hmle.linalg.multipole.product import kernel_product

if TYPE_CHECKING:
    from hmle.hmatrix.matrix import HMatrix

__all__ = ["HMatrix", "kernel_product"]


def __getattr__(name: str) -> Any:
    if name == "HMatrix":  # on first use, since kriging need not wait for scipy.sparse
        from hmle.hmatrix.matrix import HMatrix

        return HMatrix
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
