import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# No deadline: the first example of a test may have to wait for the compiler.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Parallel workers whose BLAS threads wait for each other's cores take several times as long."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1 if os.environ.get("PYTEST_XDIST_WORKER") else None):
        yield


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("HMLE_DATA"):
        pytest.skip("HMLE_DATA does not name the folder of public data")
    return Path(os.environ["HMLE_DATA"]).resolve()


def pytest_make_parametrize_id(val, argname):
    # Archives hold the time of writing, and parallel workers must agree on the tests' names.
    return argname if isinstance(val, bytes) else None
