"""The algebra: BLAS calls, dense Cholesky factors, the hierarchical LDLᵀ and the accurate product."""
