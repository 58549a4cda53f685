"""Integrals over a normal η at many rows at once. The rows lie along the last axis."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logsumexp

from hmle.runtime.threads import parallel_map, spans

_FEWEST_NODES, _MOST_NODES = 25, 801
_NODES_PER_SHARPNESS = 24  # two for each width of the step, over ±6 standard deviations
_AROUND_PEAK = np.linspace(-9, 9, 201)[:, None]
_NEWTON_STEPS = 60  # a step may be as short as 1, and η may lie that far from the prior
_ROWS = 512  # at a time, each with hundreds of nodes


def in_parts(function: Callable[..., Any], *columns: Any, size: int = _ROWS) -> np.ndarray:
    """A function of some rows at a time, on every thread. An observation model may be one of the columns."""
    parts = spans(len(columns[-1]), size)
    found = parallel_map(lambda part: function(*(column[part] for column in columns)), parts)
    return np.concatenate(found, axis=-1) if found else np.empty(0)


def blurred_step(
    step: Callable[[np.ndarray], np.ndarray], sharpness: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The mean of a function that may be nearly a step, for which Gauss's rule would not do."""
    std = np.sqrt(variance)
    wanted = _NODES_PER_SHARPNESS * (std * sharpness).max(initial=0)
    nodes = np.linspace(-6, 6, int(np.clip(wanted, _FEWEST_NODES, _MOST_NODES)))
    weights = np.exp(-(nodes**2) / 2)
    return weights @ step(mean + np.outer(nodes, std)) / weights.sum()


def log_integral(
    density: Callable[[np.ndarray], Any], mean: np.ndarray, variance: np.ndarray, longest_step: float
) -> np.ndarray:
    """The log of the mean of a `Density`. Nodes gather at the prior's peak and at the product's."""
    std = np.sqrt(np.maximum(variance, 1e-300))
    peak = mean.copy()
    for _ in range(_NEWTON_STEPS):
        here = density(peak)
        precision = here.weight + std**-2
        step = (here.slope - (peak - mean) / std**2) / precision
        peak += np.clip(step, -longest_step, longest_step)
    nodes = np.vstack([mean + std * _AROUND_PEAK, peak + _AROUND_PEAK / np.sqrt(precision)])
    nodes.sort(axis=0)
    logs = density(nodes).log - np.square((nodes - mean) / std) / 2
    return logsumexp(logs, axis=0, b=np.gradient(nodes, axis=0)) - np.log(np.sqrt(2 * np.pi) * std)
