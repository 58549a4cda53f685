"""The hierarchical LDLᵀ: strong recursive skeletonisation (Minden, Ho, Damle and Ying, 2017).

No statistics in here. `elimination.py` holds the tasks, which `threaded.py` and `distributed.py` run.
docs/how-it-works.md describes the algorithm.
"""
