"""The winding number of closed triangles, exactly, by counting where a ray crosses them.

A ray from the point adds 1 for each triangle that it leaves the solid through, and -1 for each that
it enters by. All rays are parallel, so the triangles are projected along them and sorted into the
cells of a plane grid. The cost does not depend on the triangles' shape, whereas a tree of boxes
gains nothing on the long, thin triangles of CAD parts.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

#: Rays run along z after this map. It is arbitrary, so that they graze no edge of a regular shape.
_SKEW = np.array([[1, 0.02311, 0.06529], [-0.03167, 1, 0.04173], [0, 0, 1]])
#: The grid is made coarser until the triangles cross about this many cells in the mean, or fewer.
_CELLS_A_TRIANGLE = 24
#: So many pairs of a point and a triangle are tested at a time.
_CHUNK = 1 << 16


def _ranges(starts: NDArray, counts: NDArray) -> NDArray:
    """The numbers from each start on, `counts` of them, all in a row."""
    return np.arange(counts.sum()) + np.repeat(starts - counts.cumsum() + counts, counts)


def _spans(x: NDArray, y: NDArray, lower: NDArray, upper: NDArray) -> tuple[NDArray, NDArray]:
    """The least and the greatest x [n] of triangles, x and y [3, n], between two values of y."""
    least, greatest = np.full(len(lower), np.inf), np.full(len(lower), -np.inf)
    for a, b in ((0, 1), (1, 2), (2, 0)):
        start, end = y[a].clip(lower, upper), y[b].clip(lower, upper)
        is_within = (np.maximum(y[a], y[b]) >= lower) & (np.minimum(y[a], y[b]) <= upper)
        slope = (x[b] - x[a]) / np.where(y[a] == y[b], 1, y[b] - y[a])
        for at in (x[a] + slope * (start - y[a]), x[b] + slope * (end - y[b])):
            np.minimum(least, at, out=least, where=is_within)
            np.maximum(greatest, at, out=greatest, where=is_within)
    return least, greatest


class Crossings:
    """Calling it on points [N, 3] gives their winding numbers [N] about closed `faces` [F, 3]."""

    def __init__(self, vertices: NDArray, faces: NDArray) -> None:
        turned = _SKEW @ vertices.T
        x, y, z = turned[:, faces.T]
        dx, dy, dz = x[1:] - x[0], y[1:] - y[0], z[1:] - z[0]
        twice_area = dx[0] * dy[1] - dx[1] * dy[0]
        inverse = 1 / np.where(twice_area == 0, np.inf, twice_area)
        slopes = np.stack([dy[1], -dx[1], -dy[0], dx[0]]) * inverse
        #: [F, 10]: a corner, the gradients of two barycentric coordinates, the rises, the sign.
        self._table = np.stack([x[0], y[0], z[0], *slopes, *dz, np.sign(twice_area)], 1)
        self._lines, cells = self._grid(turned[:2], faces)
        self._sort(x, y, cells.min(1), cells.max(1))

    @staticmethod
    def _grid(points: NDArray, faces: NDArray) -> tuple[NDArray, NDArray]:
        """Grid lines [2, n - 1] with equally many of the points [2, V] between them, and the column
        and row [2, 3, F] of each corner."""
        ordered, count = np.sort(points), math.isqrt(len(faces) // 2) + 1
        while True:
            lines = ordered[:, np.arange(1, count) * ordered.shape[1] // count]
            cells = np.stack([a.searchsorted(b) for a, b in zip(lines, points, strict=True)])
            cells = cells[:, faces.T]
            if np.ptp(cells, axis=1).sum(0).mean() <= _CELLS_A_TRIANGLE:
                return lines, cells
            count = 2 * count // 3

    def _sort(self, x: NDArray, y: NDArray, first: NDArray, last: NDArray) -> None:
        """List the triangles of each cell. `first` and `last` [2, F] are their boxes' corners."""
        columns, lines = self._lines
        heights, count = last[1] - first[1] + 1, len(lines) + 1
        owners, rows = np.repeat(np.arange(len(heights)), heights), _ranges(first[1], heights)
        left, right = first[0, owners], last[0, owners]
        # A large triangle takes only those cells of its box that it covers, row by row.
        wide = np.flatnonzero((right - left > 1) & (heights[owners] > 2))
        edges = np.r_[y.min(), lines, y.max()]
        spans = _spans(
            x[:, owners[wide]], y[:, owners[wide]], edges[rows[wide]], edges[rows[wide] + 1]
        )
        left[wide], right[wide] = (columns.searchsorted(span) for span in spans)
        widths = (right - left + 1).clip(0)
        pairs = _ranges(rows * count + left, widths), np.repeat(owners, widths)
        table = sparse.csr_array(
            (np.ones(len(pairs[0]), bool), pairs), shape=(count**2, len(heights))
        )
        self._starts, self._members = table.indptr.astype(np.int64), table.indices

    def __call__(self, points: NDArray) -> NDArray:
        x, y, z = _SKEW @ points.T
        columns, lines = self._lines
        cells = lines.searchsorted(y) * (len(lines) + 1) + columns.searchsorted(x)
        starts, counts = self._starts[cells], self._starts[cells + 1] - self._starts[cells]
        numbers = np.zeros(len(points))
        cuts = np.flatnonzero(np.diff(counts.cumsum() // _CHUNK)) + 1
        for rows in map(slice, [0, *cuts], [*cuts, len(points)]):
            own = np.repeat(np.arange(len(counts[rows])), counts[rows])
            table = self._table.take(self._members[_ranges(starts[rows], counts[rows])], 0).T
            dx, dy = x[rows][own] - table[0], y[rows][own] - table[1]
            u, v = table[3] * dx + table[4] * dy, table[5] * dx + table[6] * dy
            hits = np.flatnonzero((u >= 0) & (v >= 0) & (u + v <= 1))
            table, own = table[:, hits], own[hits]
            is_ahead = table[2] + u[hits] * table[7] + v[hits] * table[8] > z[rows][own]
            numbers[rows] = np.bincount(own, table[9] * is_ahead, len(counts[rows]))
        return numbers
