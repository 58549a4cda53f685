import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import correlation, dense_covariance

from hmle import HmleWarning, InputError, Matern, whittle
from hmle.geometry.grid import Lattice
from hmle.whittle.embedding import Circulant, Sampler

pytestmark = pytest.mark.filterwarnings("error")


def implied_covariance(sampler, shape, cell):
    """The covariance of one cell with all, as the sampler's factors give it."""
    total = np.zeros(shape)
    for part in sampler.parts:
        if isinstance(part, Circulant):
            lags = np.ix_(*(np.arange(n) - i for n, i in zip(shape, cell, strict=True)))
            total += np.fft.fftn(part.amplitudes**2).real[lags]
        else:
            row = np.ones(1)
            for matrix, i in zip(part.interpolators, cell, strict=True):
                row = np.kron(row, matrix[i])
            nodes = (part.factor @ (row @ part.factor)).reshape([m.shape[1] for m in part.interpolators])
            for matrix in part.interpolators:
                nodes = np.tensordot(nodes, matrix, (0, 1))
            total += nodes
    return total


@given(
    shape=st.sampled_from([(300,), (1, 40), (60, 75), (9, 120), (7, 8, 9)]),
    length=st.floats(-1, 3.5),
    nu=st.sampled_from([0.05, 0.5, 1.0, 2.5, 8.0]),
    angle=st.floats(0, 180),
    ratio=st.floats(0.2, 1),
)
def test_the_embedding_is_exact_at_any_range(shape, length, nu, angle, ratio):
    cov = Matern(2.0, 10**length, nu, 0, *((angle, ratio) if len(shape) == 2 else ()))
    grid = whittle.as_grid(np.zeros(shape), np.linspace(0.7, 1.4, len(shape)))
    cell = tuple(n // 5 for n in shape)
    expected = dense_covariance(cov, grid.sites(), grid.sites()[[np.ravel_multi_index(cell, shape)]])
    found = implied_covariance(Sampler(grid.lattice, cov), shape, cell)
    np.testing.assert_allclose(found.ravel(), expected.ravel(), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("shape", "spacing", "cov"),
    [
        ((30,), 250.0, Matern(3.0, 400.0, 0.5, nugget=0.5)),
        ((6, 7), (0.02, 0.01), Matern(1.0, 0.02, 1.0, angle=30, ratio=0.5) + Matern(0.5, 0.005, 0.5)),
        ((5, 40), 3.0, Matern(2.0, 200.0, 1.5)),
        ((3, 4, 5), (1, 2, 3), Matern(1.0, (6.0, 2.0, 1.0), 1.5)),
    ],
)
def test_whitened_fields_are_white(shape, spacing, cov):
    fields = whittle.simulate(shape, cov, spacing, 0, size=3001).reshape(3001, -1)
    lower = np.linalg.cholesky(dense_covariance(cov, whittle.as_grid(np.zeros(shape), spacing).sites()))
    white = np.linalg.solve(lower, fields.T)
    assert np.abs(white @ white.T / 3001 - np.eye(len(white))).max() < 0.1
    assert np.mean(white**2) == pytest.approx(1, abs=0.015)
    assert abs(np.mean(white[:, 1::2] * white[:, :-1:2])) < 0.02


def test_a_seed_fixes_the_field():
    first, again, other = (whittle.simulate((8, 9), Matern(), random_state=seed) for seed in (1, 1, 2))
    assert first.shape == Lattice.regular((8, 9)).shape
    assert (first == again).all() and (first != other).all()


@pytest.mark.parametrize("shape", [(200,), (40, 30)])
@pytest.mark.parametrize("spacing", [0.003, 70.0])
@pytest.mark.parametrize("kind", ["exponential", "squared", "matern"])
def test_synthesis_has_the_right_covariance_on_any_domain(shape, spacing, kind):
    length, h = 3 * spacing, np.arange(8) / 3
    density, expected = {
        "exponential": (whittle.exponential_density(2, length), np.exp(-h)),
        "squared": (whittle.squared_exponential_density(2, length), np.exp(-(h**2))),
        "matern": (whittle.matern_density(Matern(2, length, 1.3)), correlation(h, 1.3)),
    }[kind]
    z = whittle.synthesize(shape, density, spacing, 0, size=600, aliases=4 * (kind == "exponential"))
    found = [np.mean(z[..., :-8] * z[..., lag : lag - 8]) for lag in range(8)]
    np.testing.assert_allclose(found, 2 * expected, atol=0.08)


def test_synthesis_takes_x_along_the_last_axis():
    z = whittle.synthesize((64, 64), whittle.matern_density(Matern(1, 3, 2, 0, 30, 0.4)), random_state=0)
    assert whittle.fit(z, anisotropic=True, max_wavenumber=2).covariance.angle == pytest.approx(30, abs=4)


@pytest.mark.parametrize(
    ("cov", "message"), [(Matern(1, 0.5, 0.5), "aliases"), (Matern(1, 30, 2), "padding")]
)
def test_synthesis_says_when_it_is_off(cov, message):
    with pytest.warns(HmleWarning, match=message):
        whittle.synthesize(32, whittle.matern_density(cov))


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.95])
def test_fractional_brownian_motion(hurst):
    paths = whittle.fractional_brownian_motion(21, hurst, 2.5, 0, size=20_000)
    t = 2.5 * np.arange(1, 21)
    expected = (t ** (2 * hurst) + t[:, None] ** (2 * hurst) - np.abs(t - t[:, None]) ** (2 * hurst)) / 2
    white = np.linalg.solve(np.linalg.cholesky(expected), paths[:, 1:].T)
    assert np.abs(np.cov(white) - np.eye(20)).max() < 0.04
    assert (paths[:, 0] == 0).all()
    np.testing.assert_allclose(
        np.diff(paths), whittle.fractional_gaussian_noise(20, hurst, 2.5, 0, size=20_000), atol=1e-12
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: whittle.simulate((0, 4), Matern()),
        lambda: whittle.simulate((4.5, 4), Matern()),
        lambda: whittle.simulate(4, "matern"),
        lambda: whittle.simulate(4, Matern(), size=0),
        lambda: whittle.synthesize(4, lambda f: f),
        lambda: whittle.synthesize(4, Matern()),
        lambda: whittle.fractional_gaussian_noise(4, 1.0),
    ],
)
def test_bad_input(call):
    with pytest.raises(InputError):
        call()
