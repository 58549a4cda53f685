"""Hierarchical matrices, and fast products with covariance matrices."""

from hmle.hmatrix.product import kernel_product

__all__ = ["kernel_product"]
