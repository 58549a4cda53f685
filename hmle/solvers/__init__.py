"""Factorisations of a covariance matrix, of several kinds behind one interface."""

from hmle.solvers.choice import make_solver
from hmle.solvers.factorization import Accuracy, Factorization
from hmle.solvers.functions import factorize, log_likelihood, simulate
from hmle.solvers.solver import DEFAULT_TOL, Solver, Whitened

__all__ = [
    "DEFAULT_TOL",
    "Accuracy",
    "Factorization",
    "Solver",
    "Whitened",
    "factorize",
    "log_likelihood",
    "make_solver",
    "simulate",
]
