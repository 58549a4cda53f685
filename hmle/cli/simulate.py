"""``hmle simulate``: draw a Matérn field, freely or given a fitted model's data."""

import argparse
from typing import TYPE_CHECKING, Any

from hmle.cli import targets
from hmle.cli.options import add_solver_options, count, given, load_table, numbers, solver_settings
from hmle.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from hmle.io.grid_writer import Arrays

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

    from hmle.io.maps import grid_shape
    from hmle.validation import as_generator

    random = as_generator(args.seed)
    with solver_settings(args) as keywords:
        gp = targets.load_model(args.model, keywords) if args.model else None
        field = _Conditional(gp, args, random) if gp else _Free(args, random, keywords)
        if args.sites:
            sites = field.table()
            draws = _named(field.draw(sites.X, sites.covariates))
            targets.write_beside(sites.table, sites.rows, draws, args.output)
        elif args.grid:
            axes = field.axes(args.grid)
            draws = _named(field.draw_grid(axes))
            targets.write_layers({name: a.reshape(grid_shape(axes)) for name, a in draws.items()}, axes, args)
        else:
            columns = _random_sites(field.axes(), args.n, field.metric, random)
            X = np.column_stack(list(columns.values()))
            targets.write_columns(columns | _named(field.draw(X)), args.output)


def _check(args: argparse.Namespace) -> None:
    from hmle.io.table_writer import check_table_output
    from hmle.runtime.files import check_outputs
    from hmle.runtime.memory import memory_budget, require_memory

    if sum(map(bool, (args.sites, args.grid, args.n))) != 1:
        raise InputError("give one of a table of sites, -n and --grid, as in -n 1000 or --grid 500x500")
    if args.model and (
        clash := [p for p in (*_PARAMETERS, "metric", "radius") if getattr(args, p) is not None]
    ):
        raise InputError(f"--{clash[0].replace('_', '-')} cannot be set with --model, which has its own")
    check_outputs([args.output], [args.model, args.sites])
    targets.check_target(args, args.samples)
    if args.n:
        need = 8 * args.n * (args.samples + 20)
        require_memory(need, memory_budget(args.memory_limit), f"drawing at {args.n:,} sites")
        if args.output is not None:
            check_table_output(args.output, args.n)


class _Conditional:
    """Draws from a fitted model, given its data."""

    def __init__(self, gp: Any, args: argparse.Namespace, random: Any) -> None:
        self.gp, self.args, self.random, self.metric = gp, args, random, gp.metric

    def table(self) -> targets.Sites:
        return targets.model_table(self.gp, self.args)

    def axes(self, shape: Any = None) -> "Arrays":
        return targets.model_grid(self.gp, shape or (2,) * self.gp.X_train_.shape[1], self.args.extent)

    def draw(self, X: "np.ndarray", covariates: "np.ndarray | None" = None) -> "np.ndarray":
        from hmle.io.maps import as_model_input

        X = as_model_input(self.gp, X)
        options = {"covariates": covariates, "include_noise": self.args.include_noise}
        return self.gp.sample_y(X, n_samples=self.args.samples, random_state=self.random, **options)

    def draw_grid(self, axes: "Arrays") -> "np.ndarray":
        from hmle.io.maps import grid_sites

        return self.draw(grid_sites(axes))


class _Free:
    """Zero-mean draws with the covariance that the flags give."""

    def __init__(self, args: argparse.Namespace, random: Any, keywords: dict[str, Any]) -> None:
        from hmle import Matern

        values: dict[str, Any] = {name: default for name, (default, _) in _PARAMETERS.items()}
        values |= given(**{name: getattr(args, name) for name in _PARAMETERS})
        lengths = values.pop("length_scale")
        self.cov = Matern(length_scale=lengths[0] if len(lengths) == 1 else lengths, **values)
        self.args, self.random, self.metric = args, random, args.metric or "euclidean"
        self.keywords = keywords | given(radius=args.radius)

    def table(self) -> targets.Sites:
        from hmle.io.columns import default_metric, site_columns

        table = load_table(self.args.sites, self.args)
        coords = site_columns(table, self.args.coords)
        self.metric = self.args.metric or default_metric(coords)
        return targets.table_sites(table, coords, self.metric, self.args.output)

    def axes(self, shape: Any = None) -> "Arrays":
        from hmle.io.maps import grid_axes

        if self.metric == "sphere":
            return grid_axes(shape or (2, 2), self.args.extent or (-180, 180, -90, 90), ("lon", "lat"))
        d = len(shape) if shape else len(self.args.extent or range(4)) // 2
        if not 1 <= d <= 3:
            raise InputError(
                "--extent needs a low and a high end for 1, 2 or 3 dimensions, which is the limit"
            )
        return grid_axes(shape or (2,) * d, self.args.extent or (0, 1) * d, "xyz"[:d])

    def draw(self, X: "np.ndarray", _: Any = None) -> "np.ndarray":
        import numpy as np

        from hmle import factorize, simulate

        options = {"metric": self.metric, **self.keywords}
        if self.args.samples == 1 or not len(X):
            return simulate(X, self.cov, self.random, **options)[:, None].repeat(self.args.samples, axis=1)
        copies: Any = slice(None)
        if self.cov.nugget == 0:
            X, copies = np.unique(X, axis=0, return_inverse=True)
        return factorize(X, self.cov, **options).sample(self.args.samples, self.random)[copies]

    def draw_grid(self, axes: "Arrays") -> "np.ndarray":

        from hmle import whittle
        from hmle.io.maps import grid_shape, grid_sites

        shape = grid_shape(axes)
        if self.metric == "sphere" or self.args.solver or min(shape) < 2:
            return self.draw(grid_sites(axes))
        spacing = [axis[1] - axis[0] for axis in axes.values()]
        fields = whittle.simulate(shape, self.cov, spacing, self.random, size=self.args.samples)
        return fields.reshape(len(fields), -1).T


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


def _named(draws: "np.ndarray") -> "Arrays":
    if draws.shape[1] == 1:
        return {"value": draws[:, 0]}
    return {f"sample_{number}": draw for number, draw in enumerate(draws.T, 1)}
