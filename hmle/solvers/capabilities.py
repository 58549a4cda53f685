"""What each solver can do. Callers ask this, and never a solver's name."""

from typing import NamedTuple

import numpy as np

from hmle.covariance import Covariance, check_covariance
from hmle.errors import InputError


class Capabilities(NamedTuple):
    """Kept apart from the solvers, so that a refusal need not import one."""

    name: str
    option: str  # the value of `solver` that asks for it
    exact: bool = False  # to rounding, so that its results need no check
    gradients: bool = True  # on this machine
    marks: bool = True  # several variables, or a variance that varies
    kinks: bool = True  # a covariance that ends at its range
    any_time: bool = True  # a covariance in which time is more than a further axis
    any_points: bool = True  # or else only fixed stations at regular times
    client: bool = False  # it can share one factorisation among a cluster's workers
    remote_gradients: bool = False  # and a gradient too
    rank: bool = False  # it can work at a fixed rank
    loosens: bool = False  # a looser factor is much cheaper, and still gives a good gradient
    drafts: bool = False  # its likelihood is smooth and has exact gradients, but must be corrected

    def check(self, cov: Covariance) -> None:
        """Refuse a covariance that the solver would get wrong."""
        check_covariance(cov, plain=False)
        if cov.n_variables:
            self.check_marks()
        if not (self.any_points or cov.timed):
            raise InputError(
                f"solver={self.option!r} is for fixed stations at regular times, so it needs time="
            )
        if cov.timed and not self.any_time and not _has_time_as_axis(cov):
            raise InputError(
                f"with time, solver={self.option!r} takes one structure with a finite time_scale, and no "
                "Gneiting"
            )
        if cov.kinked and not self.kinks:
            names = " and ".join(dict.fromkeys(part.name for part in cov.components if part.kinked))
            raise InputError(
                f"the {self.name} solver would be wrong for the {names} family, which has a kink at its "
                "range. Use solver='dense', or for many points solver='sparse'"
            )

    def check_marks(self) -> None:
        """Refuse several variables or a variance that varies, if the solver cannot take them."""
        if not self.marks:
            raise InputError(
                f"solver={self.option!r} takes one stationary variable: no Coregional, and no varying="
            )

    def check_gradients(self, job: str) -> None:
        """Refuse a job that needs gradients, if the solver has none."""
        if not self.gradients:
            raise InputError(
                f"{job} cannot go with solver={self.option!r}, which has no gradients; use "
                "solver='hierarchical' or 'dense'"
            )


AUTO = Capabilities("auto", "auto", client=True)  # whatever one of the solvers that it chooses among can do
DENSE = Capabilities("dense", "dense", exact=True)
HIERARCHICAL = Capabilities("hierarchical", "hierarchical", kinks=False, client=True, loosens=True)
HMATRIX = Capabilities("hmatrix", "hmatrix", gradients=False, marks=False, any_time=False, rank=True)
SPARSE = Capabilities("sparse", "sparse", client=True, remote_gradients=True, drafts=True)
STATIONS = Capabilities("station", "stations", marks=False, any_points=False, loosens=True)

CHOICES = {one.option: one for one in (AUTO, HIERARCHICAL, SPARSE, STATIONS, DENSE, HMATRIX)}


def _has_time_as_axis(cov: Covariance) -> bool:
    first, *others = cov.components
    return not others and not first.warps and first.time_scale != np.inf


def capabilities(solver: str) -> Capabilities:
    """Those of a solver that a user names."""
    if not isinstance(solver, str) or solver not in CHOICES:
        raise InputError(f"solver must be one of {', '.join(map(repr, CHOICES))}, not {solver!r}")
    return CHOICES[solver]


def check_solver(solver: str, rank: int | None) -> None:
    """Refuse a solver that does not exist, or a rank that it has no use for."""
    can = capabilities(solver)
    if rank is None:
        return
    if not isinstance(rank, int | np.integer) or rank < 1:
        raise InputError(f"rank must be a whole number of at least 1, not {rank!r}")
    if not can.rank:
        raise InputError(f"rank= holds only with solver='hmatrix', not with solver={solver!r}")
