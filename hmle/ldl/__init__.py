"""The hierarchical LDLᵀ: strong recursive skeletonisation (Minden, Ho, Damle and Ying, 2017).

No statistics in here. `factor.py` holds the driver, and docs/how-it-works.md the algorithm.
"""
