"""CF's ragged arrays, in which the observations of all stations or profiles lie along one dimension."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hmle.errors import InputError
from hmle.geometry import cf_values

NOWHERE = -1  # the index of a row that has no place along a dimension


class Link(NamedTuple):
    """How the items along one dimension belong to those along another."""

    variable: str  # that says so
    items: str
    owners: str
    owner_of: np.ndarray  # for each item


def is_link(variable: Any) -> bool:
    """Whether a variable holds the counts of a contiguous ragged array, or the index of an indexed one."""
    return variable.ndim == 1 and bool({"sample_dimension", "instance_dimension"} & set(variable.attrs))


def find_links(dataset: Any, source: str) -> list[Link]:
    """All of them: profiles at stations have one from the levels to the profiles, and one from those on."""
    return [_link(dataset, dataset[name], source) for name in dataset.variables if is_link(dataset[name])]


def _link(dataset: Any, variable: Any, source: str) -> Link:
    name, own, numbers = variable.name, variable.dims[0], cf_values.unpacked(variable)
    other = variable.attrs.get("sample_dimension") or variable.attrs["instance_dimension"]
    size = dataset.sizes.get(other)
    if "instance_dimension" in variable.attrs:
        if size is None or (numbers >= size).any():
            raise InputError(f"{source}: {name} must count from 0 along the dimension {other}, but does not")
        return Link(name, own, other, np.where(numbers >= 0, numbers, NOWHERE).astype(int))
    counts = np.where(numbers > 0, numbers, 0).astype(int)
    if size is not None and counts.sum() > size:
        raise InputError(f"{source}: {name} counts {counts.sum():,} values, but {other} has only {size:,}")
    owner_of = np.repeat(np.arange(len(counts)), counts)
    spare = (size or len(owner_of)) - len(owner_of)  # room that a file keeps for later values
    return Link(name, other, own, np.pad(owner_of, (0, spare), constant_values=NOWHERE))


def row_indices(dataset: Any, dims: Sequence[str], links: Sequence[Link]) -> dict[str, np.ndarray]:
    """With a row for each cell along `dims`: its index along every dimension that it has a place on."""
    cells = np.indices([dataset.sizes[dim] for dim in dims]).reshape(len(dims), -1)
    indices = dict(zip(dims, cells, strict=True))
    for _ in links:  # each round goes at least one step up
        for link in links:
            if link.items in indices and link.owners not in indices:
                indices[link.owners] = _follow(link.owner_of, indices[link.items])
    for link in links:
        main = next((one for one in links if one.owners == link.owners and one.items in dims), None)
        if main and link.items not in indices and (twins := _twins(main, link)) is not None:
            indices[link.items] = _follow(twins, indices[main.items])
    single = {dim: np.zeros(cells.shape[1], int) for dim, size in dataset.sizes.items() if size == 1}
    return single | indices


def _follow(targets: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.where(index == NOWHERE, NOWHERE, targets[index])


def _twins(main: Link, other: Link) -> np.ndarray | None:
    """The place of each of the main items among the others, if each owner has the same number or none.

    The World Ocean Database gives every variable a dimension of its own in this way.
    """
    shared = np.isin(main.owner_of, other.owner_of) & (main.owner_of != NOWHERE)
    if not np.array_equal(main.owner_of[shared], other.owner_of[other.owner_of != NOWHERE]):
        return None
    twins = np.full(len(main.owner_of), NOWHERE)
    twins[shared] = np.flatnonzero(other.owner_of != NOWHERE)
    return twins
