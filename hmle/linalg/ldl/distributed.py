"""The factor on a Dask cluster.

Each worker owns a stretch of the curve through the points, and runs the tasks of the tiles there. The steps
stay with it, and only slots on the border of its stretch travel. Tasks change none of their inputs, so Dask
can recompute whatever a lost worker held.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hmle.linalg.ldl.elimination import Eliminated, Elimination
from hmle.linalg.ldl.front import Front, merge_fill, new_front
from hmle.linalg.ldl.norms import Batch, Sweep
from hmle.linalg.ldl.parcel import Parcel, unwrap, wrap
from hmle.linalg.ldl.step import Step, apply_step
from hmle.linalg.ldl.store import StepStore
from hmle.linalg.ldl.tiling import TileTask
from hmle.runtime.cluster import Opaque, gather, on_one_thread, send, worker_addresses
from hmle.runtime.threads import spans

_COLUMNS = 16  # of a right-hand side, sent out at a time


class _Summary(NamedTuple):
    """What the client learns from a tile."""

    eliminated: list[Eliminated]
    rows: np.ndarray  # the points that its steps touch
    nbytes: int


class _Tile(NamedTuple):
    stage: int
    steps: Any  # the future of a dict of steps by cell
    cells: np.ndarray
    rows: np.ndarray


class DistributedFactor:
    """G, with the interface of `ThreadedFactor`. The client holds only the dense top."""

    def __init__(
        self,
        elimination: Elimination,
        table: np.ndarray,
        tasks: list[TileTask],
        keep: bool,
        advance: Callable[[int], None],
        client: Any,
    ) -> None:
        self._client = client
        summaries, steps, top_parcels = self._submit(elimination, table, tasks, keep)
        self.eliminated: list[Eliminated] = []
        self._tiles: list[_Tile] = []
        self.nbytes = 0
        for number, future in summaries.items():
            [summary] = gather(client, [future])
            self.eliminated += summary.eliminated
            self.nbytes += summary.nbytes
            advance(sum(len(part.rows) for part in summary.eliminated))
            if summary.nbytes:
                self._tiles.append(
                    _Tile(tasks[number].stage, steps[number], tasks[number].cells, summary.rows)
                )
        self._top, eliminated = elimination.finish(
            _unpack(elimination, tasks[-1], gather(client, top_parcels))
        )
        self.eliminated.append(eliminated)
        self.nbytes += self._top.nbytes

    def _submit(
        self, elimination: Elimination, table: np.ndarray, tasks: list[TileTask], keep: bool
    ) -> tuple[dict[int, Any], dict[int, Any], list[Any]]:
        """Futures of the reducing tasks' summaries and steps, and of the parcels for the top."""
        client, tree = self._client, elimination.tree
        workers = worker_addresses(client)
        shared = send(self._client, elimination._replace(tree=tree.without_points()))
        summaries, steps = {}, {}
        parcels: dict[tuple[int, Any], Any] = {}
        for number, task in enumerate(tasks[:-1]):
            home = {"workers": [workers[int(task.place * len(workers))]], "allow_other_workers": True}
            first, last = tree.entry_start[[task.cells[0], task.cells[-1] + 1]]
            entering = table[:, first : first if task.reduces else last].copy()
            received = [parcels.pop((source, number)) for source in task.sources]
            job = Opaque(task, entering, keep)
            result = client.submit(
                _run_tile, job, shared, *received, key=_key("tile", shared, number), **home
            )
            names = [*task.deliveries, *(["summary", "steps"] if task.reduces else [])]
            keys = [_key("part", shared, number, name) for name in names]
            # Splitting goes before all else, as it lets the worker free each part when it has been used.
            futures = client.map(operator.getitem, [result] * len(names), names, key=keys, priority=1, **home)
            parts = dict(zip(names, futures, strict=True))
            if task.reduces:
                summaries[number], steps[number] = parts.pop("summary"), parts.pop("steps")
            parcels |= {(number, name): future for name, future in parts.items()}
        return summaries, steps, list(parcels.values())

    def apply(self, b: np.ndarray, inverse: bool, transpose: bool) -> None:
        """Overwrite b with G, G⁻¹, Gᵀ or G⁻ᵀ times it. Its rows go to the tiles, a stage at a time."""
        backward = inverse == transpose
        stages = [list(tiles) for _, tiles in itertools.groupby(self._tiles, operator.attrgetter("stage"))]
        if backward:
            apply_step(*self._top[:3], b, inverse, transpose)
        for tiles in stages[::-1] if backward else stages:
            jobs = list(itertools.product(tiles, spans(b.shape[1], _COLUMNS)))
            futures = [
                self._run(_apply_tile, tile.steps, tile.rows, b[tile.rows, columns], inverse, transpose)
                for tile, columns in jobs
            ]
            for (tile, columns), part in zip(jobs, gather(self._client, futures), strict=True):
                b[tile.rows, columns] = part
        if not backward:
            apply_step(*self._top[:3], b, inverse, transpose)

    def sweeper(self, sweep: Sweep, room: float) -> Callable[[Sequence[Batch]], list[np.ndarray]]:
        """A function for `Sweep.squared_norms` of each of some batches. Dask governs the workers' room."""
        return partial(
            self._squared_norms, sweep, send(self._client, sweep, {int(self._top.near[0]): self._top})
        )

    def _squared_norms(self, sweep: Sweep, shared: Any, batches: Sequence[Batch]) -> list[np.ndarray]:
        """Each worker borrows the steps around its batches."""
        client = self._client
        futures = []
        for part in spans(len(batches), -(-len(batches) // len(worker_addresses(client)))):
            wanted = np.unique(np.concatenate([sweep.window(batch)[0] for batch in batches[part]]))
            shares = ((tile, np.intersect1d(tile.cells, wanted)) for tile in self._tiles)
            steps = [self._run(_select, tile.steps, cells) for tile, cells in shares if cells.size]
            futures.append(self._run(_sweep_batches, Opaque(*batches[part]), shared, *steps))
        return list(itertools.chain.from_iterable(gather(client, futures)))

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(on_one_thread, function, *arguments, pure=False)


def _key(kind: str, run: Any, *place: object) -> tuple[Any, ...]:
    return (f"hmle_{kind}-{run.key.rpartition('-')[2]}", *place)


def _unpack(elimination: Elimination, task: TileTask, parcels: Sequence[Parcel]) -> Front:
    front = new_front(elimination.tree.slots)
    for parcel in parcels:
        unwrap(front, parcel, task.writes)
    return front


def _run_tile(job: Opaque, shared: tuple[Elimination], *parcels: Parcel) -> dict[Any, Any]:
    return on_one_thread(_eliminate_tile, *job(), *shared, parcels)


def _eliminate_tile(
    task: TileTask, entering: np.ndarray, keep: bool, elimination: Elimination, parcels: Sequence[Parcel]
) -> dict[Any, Any]:
    front = _unpack(elimination, task, parcels)
    store, eliminated = StepStore(), []
    for turn, cell in enumerate(task.cells.tolist()):
        if not task.reduces:
            elimination.enter(front, cell, entering, elimination.tree.entry_start[task.cells[0]])
            continue
        merge_fill(front, elimination.tree.links, task.merges[turn])
        if outcome := elimination.reduce(front, cell):
            eliminated.append(outcome[1])
            if keep:
                store.add(cell, outcome[0])
    steps = {cell: step for cell in task.cells.tolist() if (step := store.get(cell))}
    rows = np.unique(np.concatenate([step.rows for step in steps.values()] or [np.empty(0, np.int32)]))
    sent = {receiver: wrap(front, slots) for receiver, slots in task.deliveries.items()}
    return sent | {"summary": _Summary(eliminated, rows, store.nbytes), "steps": steps}


def _apply_tile(
    steps: dict[int, Step], rows: np.ndarray, b: np.ndarray, inverse: bool, transpose: bool
) -> np.ndarray:
    result = b.copy()
    for cell in sorted(steps, reverse=inverse == transpose):
        step = _writable(steps[cell])
        index = np.searchsorted(rows, step.rows).astype(np.int32)
        apply_step(index, step.interpolation, step.factor, result, inverse, transpose)
    return result


def _select(steps: dict[int, Step], cells: np.ndarray) -> dict[int, Step]:
    return {cell: steps[cell] for cell in cells.tolist() if cell in steps}


def _sweep_batches(
    batches: Opaque, shared: tuple[Sweep, dict[int, Step]], *parts: dict[int, Step]
) -> list[np.ndarray]:
    sweep, top = shared
    steps = {cell: _writable(step) for part in (top, *parts) for cell, step in part.items()}
    return [sweep.squared_norms(batch, steps) for batch in batches()]


def _writable(step: Step) -> Step:
    """Arrays may arrive read-only, for which numba would compile everything again."""
    return Step(*(np.require(part, requirements="W") for part in step))
