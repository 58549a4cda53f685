"""The memory that using a factorisation takes, beside the factors."""

CHECKED_COLUMNS = 8  # in the check of a likelihood: the data, and the probes
CORRECTING_PROBES = 11  # of a sparse factor; a few more columns hardly slow a product
_ALWAYS_GRANTED = 0.1e9  # bytes that are no reason to refuse a fit whose factors can go to disk
_PER_POINT = 600  # bytes of trees, and of the skeletons above the leaves
_COPIES = 8  # of the columns
_LEAF_SKELETONS = 1200, 0.4e9  # bytes for each point, and the most that the multipole sum keeps


def product_bytes(points: int, columns: int) -> float:
    """The work arrays of a solve and an accurate product, at this many points with this many columns."""
    each, most = _LEAF_SKELETONS
    return points * (_PER_POINT + 8 * _COPIES * columns) + min(each * points, most)


def correction_bytes(points: int) -> float:
    """The work arrays with which a sparse factor's likelihood is corrected."""
    return product_bytes(points, 1 + CORRECTING_PROBES)


def least_for_check(points: int) -> float:
    """The lowest memory limit under which a fit to this many points can be checked."""
    return product_bytes(points, CHECKED_COLUMNS) - _ALWAYS_GRANTED
