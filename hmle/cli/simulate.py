"""``hmle simulate``: draw a Gaussian field, freely or given a fitted model's data."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from hmle.cli import results, targets
from hmle.cli.options import (
    add_family_option,
    add_solver_options,
    count,
    given,
    memory_limit,
    numbers,
    solver_settings,
)
from hmle.cli.surveys import load_table
from hmle.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from hmle.io.formats.base import Arrays
    from hmle.maps.axes import Canvas
    from hmle.process import Process

_PARAMETERS = {
    "variance": (1.0, "the variance of the field"),
    "length_scale": ([0.1], "the length scale, or one for each axis"),
    "nu": (1.5, "the smoothness"),
    "nugget": (0.0, "the variance of the noise"),
    "angle": (0.0, "of the major axis, in degrees counter-clockwise from +x"),
    "ratio": (1.0, "the minor length over the major one"),
}


def add_parser(commands: Any) -> None:
    summary = "draw random fields, freely or given the data of a fitted model"
    parser = commands.add_parser("simulate", help=summary, description=summary)
    targets.add_target_options(parser)
    add = parser.add_argument_group("draws").add_argument
    add(
        "-n", "--n", type=count, metavar="N", help="use N random sites in --extent (default: the unit square)"
    )
    add("--samples", type=count, default=1, metavar="K", help="the number of draws (default: 1)")
    add("--seed", type=int, default=0, help="default: 0")
    add("--model", metavar="FILE", help="draw from this fitted model, given its data")
    add("--include-noise", action="store_true", help="with --model: add the nugget to the draws")
    add = parser.add_argument_group("covariance, without --model").add_argument
    add_family_option(add)
    for name, (default, meaning) in _PARAMETERS.items():
        kind, shown = (numbers, default[0]) if isinstance(default, list) else (float, default)
        add(f"--{name.replace('_', '-')}", type=kind, metavar="V", help=f"{meaning} (default: {shown:g})")
    add(
        "--metric",
        choices=("euclidean", "sphere"),
        help="default: sphere for lon/lat columns, else euclidean",
    )
    add("--radius", type=float, help="of the sphere (default: the Earth's, in km)")
    add_solver_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    _check(args)
    import numpy as np

    from hmle.validation import as_generator

    random = as_generator(args.seed)
    with solver_settings(args) as keywords:
        gp = targets.load_model(args.model, keywords) if args.model else None
        field = _Conditional(gp, args, random) if gp else _Free(args, random, keywords)
        variables = gp.variables_ if gp else ()
        if args.sites:
            sites = field.table()
            results.write_beside(
                sites,
                _named(field.draw(sites.X, sites.covariates, sites.time), variables),
                args.output,
                field.globe,
            )
        elif args.n:
            corners = field.canvas(corners=True)
            columns = _random_sites(corners.axes, args.n, field.metric, random)
            draws = field.draw_places(np.column_stack(list(columns.values())), corners.crs)
            results.write_columns(columns | _named(draws, variables), args.output, list(columns), corners.crs)
        else:
            canvas = field.canvas()
            results.write_layers(*field.draw_grid(canvas), args.output, canvas.crs, field.globe)


def _check(args: argparse.Namespace) -> None:
    from hmle.io.jobs import check_job
    from hmle.io.table_writer import check_table_output
    from hmle.runtime.memory import require_memory

    if sum(map(bool, (args.sites, targets.is_grid(args), args.n))) != 1:
        raise InputError("give one of a table of sites, -n and --grid, as in -n 1000 or --grid 500x500")
    if args.model and (
        clash := [p for p in (*_PARAMETERS, "covariance", "metric", "radius") if getattr(args, p) is not None]
    ):
        raise InputError(f"--{clash[0].replace('_', '-')} cannot be set with --model, which has its own")
    if (args.n and args.mask) or (args.covariate_grid and not args.model):
        raise InputError("--mask needs a table of sites or a grid, and --covariate-grid needs --model")
    if (args.time or args.times) and not args.model:
        raise InputError("--time and --times need --model")
    check_job([args.output], targets.inputs(args))
    targets.check_target(args, args.samples)
    if args.n:
        need = 8 * args.n * (args.samples + 20)
        require_memory(need, args.memory_limit, f"drawing at {args.n:,} sites")
        if args.output is not None:
            check_table_output(args.output, args.n)


class _Conditional:
    """Draws from a fitted model, given its data."""

    def __init__(self, gp: "Process", args: argparse.Namespace, random: Any) -> None:
        from hmle.process import schema_of

        self.gp, self.args, self.random = gp, args, random
        self.metric, self.globe = gp.metric_, schema_of(gp).working_crs

    def table(self) -> targets.Sites:
        return targets.model_table(self.gp, self.args)

    def canvas(self, corners: bool = False) -> "Canvas":
        from hmle.geometry.crs import is_geographic

        shape = (2,) * self.gp.X_train_.shape[1] if corners else None
        canvas = targets.model_canvas(self.gp, self.args, self.args.samples, shape)
        if canvas.crs:
            self.metric = "sphere" if is_geographic(canvas.crs) else "euclidean"
        return canvas

    def draw(self, X: Any, covariates: Any = None, time: Any = None) -> "np.ndarray":
        from hmle.front.targets import ModelSites
        from hmle.maps.cells import site_bytes
        from hmle.runtime.memory import require_memory

        options = {"covariates": covariates, "time": time, "include_noise": self.args.include_noise}
        X = X if isinstance(X, ModelSites) else ModelSites(X)
        need = len(X.sites) * (site_bytes(self.gp) + 8 * self.args.samples)
        require_memory(need, self.gp.memory_limit, f"drawing at {len(X.sites):,} sites")
        return self.gp.sample_y(X, n_samples=self.args.samples, random_state=self.random, **options)

    def draw_places(self, places: "np.ndarray", crs: str | None) -> "np.ndarray":
        from hmle.process import schema_of

        if (times := targets.given_times(self.gp, self.args)) is not None and len(times) > 1:
            raise InputError("several --times need a grid")
        sites = schema_of(self.gp).into_model_crs(places[:, schema_of(self.gp).map_order], crs)
        return self.draw(sites, None, None if times is None else times[0])

    def draw_grid(self, canvas: "Canvas") -> tuple["Arrays", "Arrays"]:
        from hmle.io.grid_writer import check_grid_output
        from hmle.maps.axes import MAX_CELLS, layer_shape
        from hmle.maps.canvas import dated_axes
        from hmle.maps.cells import fill_canvas

        check_grid_output(self.args.output, layer_shape(canvas), self.gp.memory_limit)
        # In one piece, as the cells of a draw depend on each other.
        layers = fill_canvas(
            self.gp,
            canvas,
            lambda *cells: _named(self.draw(*cells), self.gp.variables_),
            MAX_CELLS,
        )
        return layers, dated_axes(self.gp, canvas)


class _Free:
    """Zero-mean draws with the covariance that the flags give."""

    def __init__(self, args: argparse.Namespace, random: Any, keywords: dict[str, Any]) -> None:
        from hmle.covariance import find_family

        family = find_family(args.covariance or "matern")
        values = given(**{name: getattr(args, name) for name in _PARAMETERS})
        if foreign := sorted(values.keys() - family.parameters.keys()):
            raise InputError(f"--{foreign[0]} is not a parameter of the {family.name} family")
        lengths = values.pop("length_scale", _PARAMETERS["length_scale"][0])
        self.cov = family(length_scale=lengths[0] if len(lengths) == 1 else lengths, **values)
        self.args, self.random, self.metric = args, random, args.metric
        self.keywords = keywords | given(radius=args.radius)

    @property
    def globe(self) -> str | None:
        from hmle.geometry.crs import sphere_crs
        from hmle.geometry.metric import EARTH_RADIUS

        return sphere_crs(self.args.radius or EARTH_RADIUS) if self.metric == "sphere" else None

    def table(self) -> targets.Sites:
        import numpy as np

        from hmle.io.columns import locate
        from hmle.io.coordinates import site_columns

        table = load_table(self.args.sites, self.args)
        coords = site_columns(table, self.args.coords)
        X, self.metric, crs = locate(table, coords, self.metric, self.args.crs)
        sites = targets.Sites(table, np.arange(len(table)), X, None, coords, X, crs)
        return targets.usable_sites(sites, self.args, self.metric, crs or self.globe, {})

    def canvas(self, corners: bool = False) -> "Canvas":
        from hmle.geometry.crs import as_wkt
        from hmle.io.overlay import template_grid
        from hmle.maps.axes import Canvas, check_grid_size, grid_axes, lattice_axes

        args, crs = self.args, as_wkt(self.args.crs)
        if args.like:
            like = template_grid(args.like, "--like", memory_limit(args))
            check_grid_size(like.values.shape, args.samples, args.memory_limit)
            self.metric = self.metric or ("sphere" if like.geographic else None)
            axes = lattice_axes(like)
            crs = like.crs or crs
        elif self.metric == "sphere":
            axes = grid_axes(args.grid or (2, 2), args.extent or (-180, 180, -90, 90), ("lon", "lat"), True)
        else:
            d = len(args.extent or range(4)) // 2 if corners else len(args.grid)
            if not 1 <= d <= 3:
                raise InputError(
                    "--extent needs a low and a high end for 1, 2 or 3 dimensions, which is the limit"
                )
            axes = grid_axes(args.grid or (2,) * d, args.extent or (0, 1) * d, "xyz"[:d])
        self.metric = self.metric or "euclidean"
        return Canvas(axes, crs, targets.load_mask(args))

    def draw(self, X: "np.ndarray", _: Any = None, time: Any = None) -> "np.ndarray":
        import numpy as np

        from hmle import factorize, simulate

        options = {"metric": self.metric, **self.keywords}
        if self.args.samples == 1 or not len(X):
            return simulate(X, self.cov, self.random, **options)[:, None].repeat(self.args.samples, axis=1)
        copies: Any = slice(None)
        if self.cov.nugget == 0:
            X, copies = np.unique(X, axis=0, return_inverse=True)
        return factorize(X, self.cov, **options).sample(self.args.samples, self.random)[copies]

    draw_places = draw

    def draw_grid(self, canvas: "Canvas") -> tuple["Arrays", "Arrays"]:
        import numpy as np

        from hmle import whittle
        from hmle.maps.axes import grid_shape, grid_sites

        axes, shape = canvas.axes, grid_shape(canvas.axes)
        if self.metric == "sphere" or self.args.solver or min(shape) < 2:
            draws = self.draw(grid_sites(axes))
        else:
            steps = np.array([axis[1] - axis[0] for axis in axes.values()])
            fields = whittle.simulate(shape, self.cov, np.abs(steps), self.random, size=self.args.samples)
            draws = np.flip(fields, tuple(1 + np.flatnonzero(steps < 0))).reshape(len(fields), -1).T
        if canvas.mask:
            draws[~canvas.mask(grid_sites(axes), canvas.crs or self.globe)] = np.nan
        return {name: draw.reshape(shape) for name, draw in _named(draws).items()}, axes


def _random_sites(corners: "Arrays", n: int, metric: str, random: Any) -> "Arrays":
    """Sites spread evenly over the box between the ends of these axes, x first."""
    import numpy as np

    sites = {name: random.uniform(*ends, n) for name, ends in reversed(corners.items())}
    if metric == "sphere":
        latitude, ends = next(iter(corners.items()))
        if np.abs(ends).max() > 90:
            raise InputError("--extent has a latitude beyond ±90")
        sites[latitude] = np.degrees(np.arcsin(random.uniform(*np.sin(np.radians(ends)), n)))
    return sites


def _named(draws: "np.ndarray", variables: Sequence[str] = ()) -> "Arrays":
    if variables:
        parts = zip(variables, draws.swapaxes(0, 1), strict=True)
        return {f"{name}_{key}": draw for name, own in parts for key, draw in _named(own).items()}
    if draws.shape[1] == 1:
        return {"value": draws[:, 0]}
    return {f"sample_{number}": draw for number, draw in enumerate(draws.T, 1)}
