"""A Cholesky factor as dense panels, so that solves and selected inversion are matrix products.

A panel covers a run of columns with one row structure. With the factor's diagonal block D and the
block B below it, the panel stores D⁻¹ above −B D⁻¹. CHOLMOD's own solve works in double precision
on column-major data, and it has no selected inversion; posterior draws need both.
"""

from dataclasses import dataclass

import numpy as np

from bids_bayesglm.arrays import Array, Sparse
from bids_bayesglm.linalg.kernels import compiled

MAX_WIDTH = 64


@dataclass(frozen=True)
class PanelLayout:
    """Panel p has columns ``first[p]:first[p + 1]`` and rows ``rows[row_start[p]:row_start[p + 1]]``."""

    order: Array
    first: Array
    row_start: Array
    rows: Array
    value_start: Array

    @classmethod
    def of(cls, lower: Sparse, order: Array) -> "PanelLayout":
        """Find the panels of a factor that holds every structural entry."""
        lower.sort_indices()
        counts = np.diff(lower.indptr)
        columns = np.arange(counts.size)
        parent = lower.indices[np.minimum(lower.indptr[:-1] + 1, lower.nnz - 1)]
        continues = np.r_[False, (counts[:-1] == counts[1:] + 1) & (parent[:-1] == columns[1:])]
        run_start = np.maximum.accumulate(np.where(continues, 0, columns))
        first = np.r_[np.flatnonzero((columns - run_start) % MAX_WIDTH == 0), counts.size]
        heights = counts[first[:-1]].astype(np.int64)
        row_start = np.r_[0, np.cumsum(heights)]
        entries = np.arange(row_start[-1]) + np.repeat(lower.indptr[first[:-1]] - row_start[:-1], heights)
        rows = lower.indices[entries].astype(np.int64)
        return cls(order.astype(np.int64), first, row_start, rows, np.r_[0, np.cumsum(heights * np.diff(first))])

    @property
    def parts(self) -> tuple[Array, Array, Array, Array]:
        return self.first, self.row_start, self.rows, self.value_start

    def pack(self, lower: Sparse, dtype: type) -> "Panels":
        """Store a numeric factor with this structure."""
        values = _pack(*self.parts, lower.indptr, lower.indices, lower.data)
        return Panels(self, values.astype(dtype, copy=False))


@dataclass(frozen=True)
class Panels:
    """The factor of a matrix A."""

    layout: PanelLayout
    values: Array

    def solve(self, rhs: Array) -> Array:
        """A⁻¹ rhs, for rhs of shape (n, W)."""
        x = rhs[self.layout.order].astype(self.values.dtype, order="C", copy=False)
        _forward(*self.layout.parts, self.values, x)
        return self._finish(x)

    def colour(self, noise: Array) -> Array:
        """Turn white noise (n, W) into draws with covariance A⁻¹."""
        return self._finish(np.array(noise, self.values.dtype, order="C"))

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """Entries of A⁻¹ within the pattern of A, by the recursion of Takahashi et al. (1973)."""
        layout = self.layout
        owner = np.repeat(np.arange(layout.first.size - 1), np.diff(layout.first))
        inverse = _selected_inverse(*layout.parts, np.asarray(self.values, float), owner)
        position = np.argsort(layout.order)
        high, low = (np.maximum(position[rows], position[columns]), np.minimum(position[rows], position[columns]))
        keys = np.repeat(np.arange(layout.first.size - 1), np.diff(layout.row_start)) * owner.size + layout.rows
        panel = owner[low]
        local_row = np.searchsorted(keys, panel * owner.size + high) - layout.row_start[panel]
        return inverse[layout.value_start[panel] + local_row * np.diff(layout.first)[panel] + low - layout.first[panel]]

    def _finish(self, x: Array) -> Array:
        _backward(*self.layout.parts, self.values, x)
        out = np.empty_like(x)
        out[self.layout.order] = x
        return out


@compiled
def _pack(
    first: Array, row_start: Array, rows: Array, value_start: Array, indptr: Array, indices: Array, data: Array
) -> Array:
    values = np.zeros(value_start[-1])
    local = np.zeros(first[-1], np.int64)
    for p in range(first.size - 1):
        width, height = first[p + 1] - first[p], row_start[p + 1] - row_start[p]
        for i in range(height):
            local[rows[row_start[p] + i]] = i
        dense = np.zeros((width, height))
        for j in range(width):
            for entry in range(indptr[first[p] + j], indptr[first[p] + j + 1]):
                if data[entry] != 0:
                    dense[j, local[indices[entry]]] = data[entry]
        inverse = np.zeros((width, width))
        for i in range(width):
            inverse[i, i] = 1 / dense[i, i]
            for k in range(i):
                scale = dense[k, i] / dense[i, i]
                for j in range(k + 1):
                    inverse[i, j] -= scale * inverse[k, j]
        product = np.dot(dense.T, inverse)
        # Entries this small change nothing, and their products would be slow subnormal numbers.
        tiny = 1e-14 * min(1.0, inverse[0, 0])
        for i in range(height):
            for j in range(width):
                value = inverse[i, j] if i < width else -product[i, j]
                values[value_start[p] + i * width + j] = value if abs(value) > tiny else 0.0
    return values


@compiled
def _forward(first: Array, row_start: Array, rows: Array, value_start: Array, values: Array, x: Array) -> None:
    scratch = np.empty_like(x)
    for p in range(first.size - 1):
        width, height = first[p + 1] - first[p], row_start[p + 1] - row_start[p]
        panel = values[value_start[p] : value_start[p + 1]].reshape(height, width)
        np.dot(panel, x[first[p] : first[p + 1]], scratch[:height])
        for i in range(height):
            target, source = x[rows[row_start[p] + i]], scratch[i]
            if i < width:
                for column in range(target.size):
                    target[column] = source[column]
            else:
                for column in range(target.size):
                    target[column] += source[column]


@compiled
def _backward(first: Array, row_start: Array, rows: Array, value_start: Array, values: Array, x: Array) -> None:
    scratch = np.empty_like(x)
    for p in range(first.size - 2, -1, -1):
        width, height = first[p + 1] - first[p], row_start[p + 1] - row_start[p]
        panel = values[value_start[p] : value_start[p + 1]].reshape(height, width)
        for i in range(height):
            target, source = scratch[i], x[rows[row_start[p] + i]]
            for column in range(target.size):
                target[column] = source[column]
        np.dot(panel.T, scratch[:height], x[first[p] : first[p + 1]])


@compiled
def _selected_inverse(
    first: Array, row_start: Array, rows: Array, value_start: Array, values: Array, owner: Array
) -> Array:
    inverse = np.zeros(values.size)
    local = np.zeros(first[-1], np.int64)
    for p in range(first.size - 2, -1, -1):
        width, height = first[p + 1] - first[p], row_start[p + 1] - row_start[p]
        own = rows[row_start[p] : row_start[p + 1]]
        # The panel's own columns are white noise; the rows below have their finished covariance.
        known = np.zeros((height, height))
        for i in range(width):
            known[i, i] = 1.0
        j = width
        while j < height:
            q = owner[own[j]]
            for i in range(row_start[q], row_start[q + 1]):
                local[rows[i]] = i - row_start[q]
            stop = j
            while stop < height and own[stop] < first[q + 1]:
                stop += 1
            for i in range(j, height):
                offset = value_start[q] + local[own[i]] * (first[q + 1] - first[q]) - first[q]
                for k in range(j, stop):
                    known[i, k] = known[k, i] = inverse[offset + own[k]]
            j = stop
        panel = values[value_start[p] : value_start[p + 1]].reshape(height, width)
        result = inverse[value_start[p] : value_start[p + 1]].reshape(height, width)
        np.dot(known, panel, result)
        corner = np.dot(panel.T, result)
        for i in range(width):
            for k in range(width):
                result[i, k] = corner[i, k]
    return inverse
