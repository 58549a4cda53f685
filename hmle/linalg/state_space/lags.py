"""Passes over the covariances between all stations at all time lags."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, sparse

from hmle.covariance.contraction import contract
from hmle.covariance.kernel import Kernel, block, pack
from hmle.covariance.slopes import Slopes
from hmle.geometry.series import Series, find_series
from hmle.runtime.threads import parallel_map, spans, thread_count

_STRIP = 1_000_000  # covariances at a time
_MOST_KEPT = 2e9  # bytes of spectral densities; a laptop should not give more for speed alone
_COST = 6  # of a covariance in a convolution, with its transforms, over one in a mirrored direct sum


def series_to_convolve(points: np.ndarray) -> Series | None:
    """That of some events, if a pass over its lags is quicker than one over their pairs."""
    series = find_series(points)
    return series if series and _COST * series.length * len(series.places) ** 2 < len(points) ** 2 else None


def _strips(series: Series, lags: int) -> list[slice]:
    return spans(len(series.places), max(1, _STRIP // (lags * len(series.places))))


def reduce_lagged(
    series: Series, kernel: Kernel, lags: int, reduce: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Joins what `reduce` makes of a few stations' covariances at a time, of shape (few, lags, stations)."""
    lattice, shape = pack(series.lattice(lags)), (-1, lags, len(series.places))

    def strip(rows: slice) -> np.ndarray:
        return reduce(block(kernel, lattice[:, rows], lattice).reshape(shape))

    return np.concatenate(parallel_map(strip, _strips(series, lags)))


def contract_lagged(series: Series, slopes: Slopes, weights: Callable[[slice], np.ndarray]) -> np.ndarray:
    """The sums of `contract`. `weights` gives those of a few stations, of shape (few, lags, stations)."""
    lattice = pack(series.lattice(series.length))

    def strip(rows: slice) -> np.ndarray:
        sums, flat = slopes.zeros(), np.ascontiguousarray(weights(rows)).reshape(-1, lattice.shape[1])
        contract(slopes, lattice[:, rows].copy(), lattice, flat, sums)
        return sums

    return sum(parallel_map(strip, _strips(series, series.length)), slopes.zeros())


def _frequencies(series: Series) -> int:
    """Of a period that is too long to wrap round."""
    return fft.next_fast_len(series.length, real=True) + 1


def _spectra(series: Series, columns: np.ndarray) -> np.ndarray:
    """Of shape (frequencies, stations, columns), with real and imaginary parts side by side."""
    count, rows = len(series.places), np.arange(len(columns))
    cells = series.tick * count + series.station
    adding = sparse.csr_array((np.ones(len(rows)), (cells, rows)), (series.length * count, len(rows)))
    table = (adding @ columns).reshape(series.length, count, columns.shape[1])
    return fft.rfft(table, 2 * _frequencies(series) - 2, axis=0, workers=thread_count()).view(float)


def _at_events(series: Series, spectra: np.ndarray) -> np.ndarray:
    """The inverse of `_spectra`."""
    return fft.irfft(spectra.view(complex), axis=0, workers=thread_count())[series.tick, series.station]


def _densities(series: Series, lagged: np.ndarray) -> np.ndarray:
    """Of shape (frequencies, few, stations), from covariances of shape (few, lags, stations)."""
    return fft.dct(lagged, 1, _frequencies(series), axis=1).transpose(1, 0, 2)


def lagged_product(series: Series, kernel: Kernel, columns: np.ndarray) -> np.ndarray:
    """K @ columns, exact to rounding, as a convolution in time."""
    spectra = _spectra(series, columns)

    def multiply(lagged: np.ndarray) -> np.ndarray:
        return (_densities(series, lagged) @ spectra).transpose(1, 0, 2)

    return _at_events(series, reduce_lagged(series, kernel, series.length, multiply).transpose(1, 0, 2))


def plan_lagged_product(series: Series, kernel: Kernel, room: float) -> Callable[[np.ndarray], np.ndarray]:
    """`lagged_product`. With room for the spectral densities, later calls are several times as quick."""
    count = len(series.places)
    if 8 * _frequencies(series) * count**2 > min(room, _MOST_KEPT):
        return partial(lagged_product, series, kernel)
    densities, lattice = np.empty((_frequencies(series), count, count)), pack(series.lattice(series.length))

    def keep(rows: slice) -> None:
        lagged = block(kernel, lattice[:, rows], lattice).reshape(-1, series.length, count)
        densities[:, rows] = _densities(series, lagged)

    def multiply(columns: np.ndarray) -> np.ndarray:
        spectra = _spectra(series, columns)

        def apply(some: slice) -> None:
            spectra[some] = densities[some] @ spectra[some]

        parallel_map(apply, spans(len(spectra), max(1, _STRIP // count**2)))
        return _at_events(series, spectra)

    parallel_map(keep, _strips(series, series.length))
    return multiply


def form_weights(series: Series, added: np.ndarray, opposed: np.ndarray) -> Callable[[slice], np.ndarray]:
    """For `contract_lagged`: Σ v·vᵀ over the `added` columns, less that over the `opposed` ones."""
    spectra = _spectra(series, np.hstack([added, opposed]))
    signs = np.repeat([1.0, -1.0], [2 * added.shape[1], 2 * opposed.shape[1]])  # real and imaginary parts
    twice = np.where(np.arange(series.length), 2.0, 1.0)[:, None]  # a lag stands for its negative too

    def weights(rows: slice) -> np.ndarray:
        lagged = fft.idct((signs * spectra[:, rows]) @ spectra.transpose(0, 2, 1), 1, axis=0)
        return twice * lagged[: series.length].transpose(1, 0, 2)

    return weights
