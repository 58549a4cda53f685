"""Many fits in one call: the patches of a grid, and simulation studies."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance import Covariance
from hmle.errors import HmleError, InputError, warn
from hmle.geometry.grid import Grid, Lattice, as_cells, as_grid
from hmle.runtime.cluster import map_jobs
from hmle.runtime.progress import progress, show_progress
from hmle.runtime.threads import serial_blas, spans
from hmle.validation import as_count
from hmle.whittle.embedding import Sampler, as_seed
from hmle.whittle.estimation import fit, observed_cells
from hmle.whittle.window import as_mask

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]

_FIELDS_PER_JOB = 10


def fit_patches(
    z: Any,
    spacing: ArrayLike | None = None,
    *,
    labels: ArrayLike | None = None,
    tile: int | Sequence[int] | None = None,
    mask: ArrayLike | None = None,
    north_up: bool = False,
    standard_errors: bool = True,
    test: bool = True,
    client: Any = None,
    **options: Any,
) -> "pd.DataFrame":
    """Fit each patch of a grid, as for the classification of terrain.

    Parameters
    ----------
    z, spacing, mask, north_up, **options
        As in `fit`. A taper is laid over each patch's bounding box.
    labels : array_like of int, optional
        The patch of each cell. Cells labelled 0 or NaN belong to none.
    tile : int or sequence of int, optional
        Instead of labels, cut the grid into tiles of this many cells along each array axis, numbered from 1
        row by row. The last tiles may be smaller.
    standard_errors, test : bool
        Whether to compute these.
    client : dask.distributed.Client, optional
        Fit the patches on this cluster.

    Returns
    -------
    pandas.DataFrame
        One row a patch: `patch`, the centre of its cells, `n`, each parameter and its ``_se``, `statistic`,
        `p_value`, `published_p_value`, `converged`, `warnings`, and the `error` that stopped its fit.

    Examples
    --------
    >>> z = hmle.whittle.simulate((24, 48), hmle.Matern(1.0, 1.0, 1.0), random_state=0)
    >>> list(fit_patches(z, tile=24, standard_errors=False, test=False).n)
    [576, 576]
    """
    if (labels is None) == (tile is None):
        raise InputError("give either labels or tile")
    grid = as_grid(z, spacing, north_up=north_up)
    grid = dataclasses.replace(grid, values=np.where(observed_cells(grid, mask), grid.values, np.nan))
    patches = _labelled(grid, labels) if tile is None else _tiles(grid, tile)
    job = partial(_fit_patch, _fitter(standard_errors, test, options))
    return _table(_run("Patches", job, patches, client), "patches")


def simulation_study(
    shape: int | Sequence[int],
    cov: Covariance,
    spacing: ArrayLike = 1.0,
    *,
    n_fields: int = 100,
    mask: ArrayLike | None = None,
    north_up: bool = False,
    standard_errors: bool = True,
    test: bool = True,
    random_state: Any = 0,
    client: Any = None,
    **options: Any,
) -> "pd.DataFrame":
    """Simulate fields of a known covariance and fit each, to see what a grid can determine.

    Parameters
    ----------
    shape, cov, spacing, north_up
        As for `simulate`. No fit starts from `cov`.
    n_fields : int
    mask, standard_errors, test, client, **options
        As for `fit_patches`.
    random_state : int or numpy.random.Generator
        The same one gives the same fields, whatever the options.

    Returns
    -------
    pandas.DataFrame
        That of `fit_patches`, with one row a ``field`` and its ``sample_variance``.

    Examples
    --------
    >>> cov = hmle.Matern(1.0, 1.0, 1.0)
    >>> len(simulation_study((24, 24), cov, n_fields=3, standard_errors=False, test=False))
    3
    """
    lattice = Lattice.regular(shape, spacing, north_up)
    observed, seed = as_mask(mask, lattice.shape), as_seed(random_state)
    job = partial(_fit_fields, _fitter(standard_errors, test, options), lattice, cov, observed, seed)
    groups = _run("Fields", job, spans(as_count(n_fields, "n_fields"), _FIELDS_PER_JOB), client)
    return _table([row for group in groups for row in group], "fields")


def _fitter(errors: bool, test: bool, options: dict[str, Any]) -> Callable[..., Row]:
    inspect.signature(fit).bind(None, **options)
    if "random_state" in options:
        # A generator shared by threads would make the results depend on their order.
        options = options | {"random_state": as_seed(options["random_state"])}
    return partial(_row, errors, test, options)


def _row(errors: bool, test: bool, options: dict[str, Any], grid: Grid, **more: Any) -> Row:
    row: Row = {"n": int(np.isfinite(grid.values).sum())}
    try:
        with show_progress(False):
            keywords: dict[str, Any] = options | more | {"warn": False}
            result = fit(grid, **keywords)
            row |= result.estimates
            if errors:
                row |= {f"{name}_se": error for name, error in result.standard_errors.items()}
            if test:
                row |= {n: getattr(result.test, n) for n in ("statistic", "p_value", "published_p_value")}
    except HmleError as error:
        return row | {"converged": False, "warnings": "", "error": str(error)}
    return row | {"converged": result.converged, "warnings": "; ".join(result.warnings), "error": ""}


def _fit_patch(fitter: Callable[..., Row], patch: tuple[int, Grid, np.ndarray]) -> Row:
    label, grid, inside = patch
    centre = grid.sites()[inside.ravel()].mean(axis=0).tolist()
    cut_out = dataclasses.replace(grid, values=np.where(inside, grid.values, np.nan))
    return {"patch": label, **dict(zip("xyz", centre, strict=False)), **fitter(cut_out)}


def _fit_fields(
    fitter: Callable[..., Row],
    lattice: Lattice,
    cov: Covariance,
    observed: np.ndarray,
    seed: int,
    span: slice,
) -> list[Row]:
    rows = []
    with serial_blas():
        sampler = Sampler(lattice, cov)
        for number in range(span.start, span.stop):
            rng = np.random.default_rng([seed, number])
            field = np.where(observed, sampler.draw(1, rng)[0], np.nan)
            row = fitter(Grid(field, lattice), random_state=rng)
            rows.append({"field": number, "sample_variance": float(np.nanvar(field)), **row})
    return rows


def _tiles(grid: Grid, tile: Any) -> list[tuple[int, Grid, np.ndarray]]:
    shape = grid.values.shape
    sides = [tile] * len(shape) if np.ndim(tile) == 0 else tile
    if len(sides) != len(shape):
        raise InputError(f"tile has {len(sides)} values, but the grid has {len(shape)} dimensions")
    boxes = itertools.product(
        *(spans(n, as_count(side, "tile")) for n, side in zip(shape, sides, strict=True))
    )
    return [(i, part, np.ones(part.values.shape, bool)) for i, part in enumerate(map(grid.crop, boxes), 1)]


def _labelled(grid: Grid, labels: Any) -> list[tuple[int, Grid, np.ndarray]]:
    from scipy.ndimage import find_objects

    labels = np.nan_to_num(as_cells(labels), posinf=0.5, neginf=0.5)
    if labels.shape != grid.values.shape:
        raise InputError(f"labels has shape {labels.shape}, but the grid has shape {grid.values.shape}")
    if (labels % 1).any() or not labels.any():
        raise InputError("labels must be whole numbers, with 0 outside the patches and at least one patch")
    names, codes = np.unique(labels, return_inverse=True)
    boxes = zip(names, find_objects(codes.reshape(labels.shape) + 1), strict=True)
    return [(int(name), grid.crop(box), labels[box] == name) for name, box in boxes if name]


def _run(label: str, job: Callable[[Any], Any], items: list[Any], client: Any) -> list[Any]:
    if client is not None:
        return map_jobs(job, items, client)
    with progress(label, len(items)) as advance:

        def counted(item: Any) -> Any:
            result = job(item)
            advance()
            return result

        return map_jobs(counted, items)


def _table(rows: list[Row], kind: str) -> "pd.DataFrame":
    import pandas as pd

    failed = [row["error"] for row in rows if row["error"]]
    if len(failed) == len(rows):
        raise InputError(f"none of the {len(rows)} {kind} could be fitted: {max(failed, key=failed.count)}")
    for count, what in (
        (len(failed), "could not be fitted: see the column 'error'"),
        (sum(bool(row["warnings"]) for row in rows), "have doubtful fits: see the column 'warnings'"),
    ):
        if count:
            warn(f"{count} of {len(rows)} {kind} {what}")
    return pd.DataFrame(rows, columns=list(next(row for row in rows if not row["error"])))
