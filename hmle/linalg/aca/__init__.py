"""H-matrices whose far blocks come from adaptive cross approximation (ACA), and their LDLᵀ.

`factorise` has the algorithm, and `arithmetic` its steps. Throughout, a set of vectors is a matrix of rows,
and a low-rank block is the product Uᵀ V.
"""
