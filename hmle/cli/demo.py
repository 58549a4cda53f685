"""``hmle demo``: rebuild real terrain from scattered heights."""

import argparse
import time
from typing import TYPE_CHECKING, Any

from hmle.cli.options import count
from hmle.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from hmle.io.formats.base import Arrays

_ROWS, _COLUMNS = slice(170, 320), slice(40, 230)
_FEWEST = 20


def add_parser(commands: Any) -> None:
    summary = "fit and krige real terrain, and save a picture; needs no files or network"
    parser = commands.add_parser("demo", help=summary, description=summary)
    parser.add_argument(
        "-o", "--output", default="hmle-demo.png", metavar="PICTURE", help="default: hmle-demo.png"
    )
    parser.add_argument(
        "--points", type=count, default=2000, metavar="N", help="heights to sample (default: 2000)"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    import numpy as np
    from scipy.spatial import KDTree

    from hmle import GaussianProcess, plot
    from hmle.maps.axes import grid_sites
    from hmle.plot.figures import check_picture
    from hmle.plot.spatial import terrain_figure
    from hmle.runtime.files import check_output
    from hmle.validation import as_generator

    check_picture(check_output(args.output))
    terrain, axes = _terrain()
    sites, heights = grid_sites(axes), terrain.ravel()
    if not _FEWEST <= args.points < len(sites):
        raise InputError(f"--points must lie between {_FEWEST} and {len(sites) - 1:,}")
    seen, unseen = np.split(as_generator(args.seed).permutation(len(sites)), [args.points])
    print(
        f"Terrain at the Jacksboro fault, Tennessee: {len(seen):,} of {len(sites):,} heights, in m over km.\n"
    )

    start = time.perf_counter()
    gp = GaussianProcess().fit(sites[seen], heights[seen])
    mean, std = gp.predict(sites, return_std=True, include_noise=True)
    print(f"{gp.summary()}\n\nFitted and kriged in {time.perf_counter() - start:.1f} s.")

    errors = (mean - heights)[unseen]
    nearest = heights[seen][KDTree(sites[seen]).query(sites[unseen])[1]] - heights[unseen]
    rmse, nearest_rmse = (np.sqrt(np.mean(np.square(misses))) for misses in (errors, nearest))
    print(
        f"RMSE on the {len(unseen):,} unseen points: {rmse:.1f} m (nearest neighbour: {nearest_rmse:.1f} m)."
    )
    print(f"The 95% intervals hold {np.mean(np.abs(errors) < 1.96 * std[unseen]):.1%} of them.")
    layers = {"truth": terrain, "mean": mean.reshape(terrain.shape), "std": std.reshape(terrain.shape)}
    plot.save(terrain_figure(layers, axes, sites[seen], heights[seen]), args.output, dpi=100)
    print(f"Wrote {args.output}")


def _terrain() -> tuple["np.ndarray", "Arrays"]:
    """Part of the elevation model in matplotlib's sample data, on axes in km."""
    import numpy as np
    from matplotlib.cbook import get_sample_data

    from hmle.covariance import EARTH_RADIUS

    model: Any = get_sample_data("jacksboro_fault_dem.npz")
    with model:
        heights = model["elevation"][_ROWS, _COLUMNS][::-1].astype(float)
        dx, dy = (EARTH_RADIUS * np.radians(model[step]) for step in ("dx", "dy"))
        dx *= np.cos(np.radians((model["ymin"] + model["ymax"]) / 2))
    return heights, {"y": dy * np.arange(heights.shape[0]), "x": dx * np.arange(heights.shape[1])}
