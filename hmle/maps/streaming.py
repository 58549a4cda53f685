"""Maps that go to their file a strip at a time, so that their size does not matter to the memory."""

import math
from collections.abc import Iterator

from hmle.geometry.crs import is_rotated
from hmle.io.formats.base import Format, Strip
from hmle.maps.axes import Canvas, grid_shape, layer_shape
from hmle.maps.cells import Compute, cells_at_once, computed_parts
from hmle.process import Process


def is_streamed(gp: Process, canvas: Canvas, form: Format) -> bool:
    """A map that is kriged in one part is written whole.

    Under a rotated pole, the file holds more than layers.
    """
    is_plain_map = len(canvas.axes) == 2 and not is_rotated(canvas.crs)
    is_large = math.prod(grid_shape(canvas.axes)) > cells_at_once(gp, canvas)
    return form.stream_grid is not None and is_plain_map and is_large


def strips(gp: Process, canvas: Canvas, compute: Compute) -> Iterator[Strip]:
    """Those that are wholly empty are left out."""
    *leading, _, width = layer_shape(canvas)
    height = max(cells_at_once(gp, canvas) // width, 1)
    for part, layers in computed_parts(gp, canvas, compute, height * width):
        rows = slice(part.start // width, part.stop // width)
        yield Strip(rows, {name: cells.reshape(*leading, -1, width) for name, cells in layers.items()})
