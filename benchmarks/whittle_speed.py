"""Whittle fits beside the debiased-spatial-whittle package, and at 1024 × 1024.

That package pins an old NumPy but runs on a new one:
pip install --no-deps debiased-spatial-whittle param progressbar2 python-utils
"""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.common import markdown_table, peak_gb, unit_time
from benchmarks.measure import timed
from hmle import Matern, whittle


def peer_fit(z: np.ndarray, start: float, **tolerances: float) -> tuple[float, float]:
    from debiased_spatial_whittle.grids.base import RectangularGrid
    from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
    from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
    from debiased_spatial_whittle.models.univariate import ExponentialModel

    periodogram = Periodogram()
    likelihood = DebiasedWhittle(periodogram, ExpectedPeriodogram(RectangularGrid(z.shape), periodogram))
    model = Estimator(likelihood, optim_options=tolerances)(ExponentialModel(rho=start, sigma=1.0), z)
    return model.sigma**2, model.rho


def own_fit(z: np.ndarray) -> tuple[float, float]:
    cov = whittle.fit(z, trend="zero", fixed={"nu": 0.5}).covariance  # the peer removes no mean
    return cov.variance, cov.length_scale


def beside_the_peer() -> str:
    z = whittle.simulate((512, 512), Matern(1.0, 10.0, 0.5), random_state=0)
    own_fit(z[:64, :64]), peer_fit(z[:64, :64], 10.0)  # imports and caches
    results = {
        "hmle": timed(lambda: own_fit(z)),
        "peer, from the truth": timed(lambda: peer_fit(z, 10.0)),
        "peer, from the truth, tight tolerances": timed(lambda: peer_fit(z, 10.0, ftol=1e-14, gtol=1e-8)),
    }
    rows = [
        [name, f"{variance:.5f}", f"{length:.4f}", f"{seconds:.2f}", f"{seconds / results['hmle'][1]:.1f}"]
        for name, ((variance, length), seconds) in results.items()
    ]
    return markdown_table(["512 × 512, exponential", "σ²", "ℓ", "seconds", "× hmle"], rows)


def large() -> str:
    z, rows = whittle.simulate((1024, 1024), Matern(1.0, 12.0, 1.2), random_state=0), []

    def record(name: str, job: Callable[[], Any]) -> Any:
        result, seconds = timed(job)
        rows.append([name, f"{seconds:.1f}", f"{seconds / unit_time():.2f}", f"{peak_gb():.2f}"])
        return result

    fit = record("fit, free ν", lambda: whittle.fit(z))
    record("fit with a nugget and anisotropy", lambda: whittle.fit(z, nugget=True, anisotropic=True))
    record("standard errors of the first", lambda: fit.standard_errors)
    record("its residual test", lambda: fit.test)
    table = markdown_table(["1024 × 1024", "seconds", "U", "peak GB so far"], rows)
    return f"{table}\n\nU = {unit_time():.2f} s; {fit.covariance}"


if __name__ == "__main__":
    if importlib.util.find_spec("debiased_spatial_whittle"):
        print(beside_the_peer(), end="\n\n")
    else:
        print(__doc__)
    print(large())
