"""The blocks of an H-matrix in a form that compiled code can read while threads add to it."""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from hmle.geometry.cluster_tree import ClusterTree
from hmle.linalg.aca.partition import BlockTree
from hmle.runtime.jit import jit

DENSE, SPLIT = -1, -2  # in place of a rank

_FIELDS = "row", "height", "column", "width", "stop", "rank", "u", "v"  # the last two are addresses
_RECORD = np.dtype([*((name, np.int64) for name in _FIELDS), ("children", np.int64, (2, 2))])


class Block(NamedTuple):
    """A block's place in the reordered matrix, and its rank: None if it is dense, 0 if it is dropped."""

    rows: slice
    columns: slice
    rank: int | None


class BlockStore:
    """A record in `table` for each block of a tree, and the arrays of the leaves.

    A leaf is Uᵀ V. A dense one has U alone, which is thus its transpose.
    """

    def __init__(self, tree: BlockTree, rows: ClusterTree, columns: ClusterTree) -> None:
        self.table = table = np.zeros(len(tree.stop), _RECORD)
        table["row"], table["height"] = rows.start[tree.rows], rows.size[tree.rows]
        table["column"], table["width"] = columns.start[tree.columns], columns.size[tree.columns]
        table["stop"], table["children"] = tree.stop, tree.children
        table["rank"] = np.where(tree.children[:, 0, 0] < 0, 0, SPLIT)
        self.leaves: dict[int, tuple[np.ndarray, ...]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy has its arrays at other addresses."""
        self.table, self.leaves = state["table"].copy(), {}
        for block, arrays in state["leaves"].items():
            self.put(block, *arrays)

    def put(self, block: int, *arrays: np.ndarray) -> None:
        """Set a leaf to U, or to U and V."""
        self.leaves[block] = arrays = tuple(np.ascontiguousarray(array) for array in arrays)
        _enter(self.table, block, len(arrays[0]) if len(arrays) == 2 else DENSE, arrays[0], arrays[-1])

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + sum(array.nbytes for leaf in self.leaves.values() for array in leaf)

    def blocks(self) -> list[Block]:
        """The leaves."""
        records = self.table[self.table["rank"] != SPLIT][["row", "height", "column", "width", "rank"]]
        return [
            Block(slice(row, row + m), slice(column, column + n), None if rank == DENSE else rank)
            for row, m, column, n, rank in records.tolist()
        ]


@jit
def _enter(table: np.ndarray, block: int, rank: int, U: np.ndarray, V: np.ndarray) -> None:
    table[block].rank, table[block].u, table[block].v = rank, U.ctypes.data, V.ctypes.data


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    kind = types.CPointer(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(kind))

    return kind(address), generate


@jit
def factors(leaf: Any) -> tuple[np.ndarray, np.ndarray]:
    """U and V from a leaf's record. V is empty if the leaf is dense."""
    count = leaf.width if leaf.rank == DENSE else leaf.rank
    U = numba.carray(_pointer(leaf.u), (count, leaf.height))  # type: ignore[call-arg]
    return U, numba.carray(_pointer(leaf.v), (max(leaf.rank, 0), leaf.width))  # type: ignore[call-arg]
