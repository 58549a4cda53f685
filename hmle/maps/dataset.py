"""A map as an xarray Dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from hmle.errors import require
from hmle.io.gap_codes import as_codes
from hmle.io.grid_writer import to_xarray
from hmle.io.overlay import as_mask
from hmle.maps.canvas import dated_axes, make_canvas
from hmle.maps.columns import predict_layers
from hmle.process import Process, schema_of
from hmle.validation import as_finite


def predict_grid(
    gp: Process,
    shape: Sequence[int] | None = None,
    *,
    extent: ArrayLike | None = None,
    quantiles: Sequence[float] = (),
    include_noise: bool = False,
    like: Any = None,
    mask: Any = None,
    covariate_grids: Mapping[str, Any] | None = None,
    crs: Any = None,
    block: ArrayLike | None = None,
    block_points: Any = None,
    times: Any = None,
    exceeds: Sequence[float] = (),
    missing: Sequence[float | str] = (),
) -> Any:
    """Krige onto a regular grid.

    Parameters
    ----------
    gp : GaussianProcess
        A fitted model.
    shape : sequence of int, optional
        The number of cells along each coordinate, x first. Without it, the cells are those of `like` or of
        the first covariate's raster.
    extent : sequence of float, optional
        The first and last cell centre of each coordinate: (xmin, xmax, ymin, ymax). By default the data's.
    quantiles : sequence of float
        Probabilities, each of which adds a layer such as ``q0.975`` or ``median``.
    include_noise : bool
        Describe a new observation, not the field.
    like : path, Grid or DataArray, optional
        A raster whose cells and coordinate system the map takes.
    mask : path, GeoDataFrame, shapely polygon, Grid or DataArray, optional
        Cells whose centres lie outside these polygons, or where this raster is 0 or empty, get NaN.
    covariate_grids : dict, optional
        A raster for each of the model's covariates, by name. Cells that one does not cover get NaN, and so
        do those of a class that the fit never saw.
    crs : str or pyproj.CRS, optional
        The grid's coordinate system; by default the model's.
    block, block_points
        As for `GaussianProcess.predict`: averages over boxes that are centred on the cells.
    times : number, date or a sequence of them, optional
        For a model with times. Several add the dimension ``time`` in front.
    exceeds : sequence of float
        Thresholds, each of which adds the probability of lying above it, as a layer such as ``above_500``.
    missing : float or sequence of float
        Codes for gaps in the covariates' rasters and in the mask, beside those that their files declare.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``std``, with the dimensions (y, x), and any coordinate system in ``spatial_ref``.
        Several variables get layers such as ``zinc_mean``.

    Examples
    --------
    >>> import hmle
    >>> gp = hmle.GaussianProcess(hmle.Matern(), fixed="all").fit([[0, 0], [2, 1]], [1.0, 3.0])
    >>> dict(hmle.io.predict_grid(gp, (5, 3)).sizes)
    {'y': 3, 'x': 5}
    """
    require("xarray", "netcdf")
    schema_of(gp)  # refuses a model that is not fitted
    quantiles = as_finite(quantiles, "quantiles").ravel().tolist()
    exceeds, codes = as_finite(exceeds, "exceeds").ravel().tolist(), as_codes(missing)
    mask = None if mask is None else as_mask(mask, memory_limit=gp.memory_limit, missing=codes)
    options = {"like": like, "mask": mask, "covariate_grids": covariate_grids, "crs": crs, "times": times}
    canvas = make_canvas(
        gp, shape, extent, layers=2 + len(quantiles) + len(exceeds), missing=codes, **options
    )
    layers = predict_layers(
        gp,
        canvas,
        quantiles=quantiles,
        include_noise=include_noise,
        block=block,
        block_points=block_points,
        exceeds=exceeds,
    )
    return to_xarray(layers, dated_axes(gp, canvas), crs=canvas.crs)
