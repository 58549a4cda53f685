"""Passes over the covariances between all stations at all time lags, which are never stored."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from hmle.covariance.contraction import contract
from hmle.covariance.kernel import Kernel, block, pack
from hmle.covariance.slopes import Slopes
from hmle.geometry.series import Series, find_series
from hmle.runtime.threads import parallel_map, spans

_STRIP = 1_000_000  # covariances at a time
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


def _spectra(series: Series, columns: np.ndarray) -> tuple[np.ndarray, int]:
    """Of shape (frequencies, stations, columns); and the period, which is too long to wrap round."""
    period = 2 * fft.next_fast_len(series.length, real=True)
    table = np.zeros((series.length, len(series.places), columns.shape[1]))
    np.add.at(table, (series.tick, series.station), columns)
    return fft.rfft(table, period, axis=0), period


def lagged_product(series: Series, kernel: Kernel, columns: np.ndarray) -> np.ndarray:
    """K @ columns, exact to rounding, as a convolution in time."""
    spectra, period = _spectra(series, columns)

    def multiply(lagged: np.ndarray) -> np.ndarray:
        densities = fft.dct(lagged, 1, period // 2 + 1, axis=1).transpose(1, 0, 2)
        return (densities @ spectra.view(float)).view(complex).transpose(1, 0, 2)

    found = fft.irfft(reduce_lagged(series, kernel, series.length, multiply), period, axis=1)
    return found[series.station, series.tick]


def form_weights(series: Series, added: np.ndarray, opposed: np.ndarray) -> Callable[[slice], np.ndarray]:
    """For `contract_lagged`: Σ v·vᵀ over the `added` columns, less that over the `opposed` ones."""
    spectra = _spectra(series, np.hstack([added, opposed]))[0].view(float)
    signs = np.repeat([1.0, -1.0], [2 * added.shape[1], 2 * opposed.shape[1]])  # real and imaginary parts
    twice = np.where(np.arange(series.length), 2.0, 1.0)[:, None]  # a lag stands for its negative too

    def weights(rows: slice) -> np.ndarray:
        lagged = fft.idct((signs * spectra[:, rows]) @ spectra.transpose(0, 2, 1), 1, axis=0)
        return twice * lagged[: series.length].transpose(1, 0, 2)

    return weights
