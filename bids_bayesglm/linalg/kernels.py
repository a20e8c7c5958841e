"""Compiled loops over many right-hand sides, which lie along the last, contiguous axis."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from bids_bayesglm.arrays import Array, Sparse

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with numba, caching on disk wherever a cache folder can be written."""
    options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@compiled
def _sparse_times(indptr: Array, indices: Array, values: Array, x: Array, out: Array) -> None:
    for field in range(x.shape[0]):
        for row in range(out.shape[1]):
            target = out[field, row]
            for entry in range(indptr[row], indptr[row + 1]):
                source = x[field, indices[entry]]
                value = values[entry]
                for column in range(target.size):
                    target[column] += value * source[column]


def sparse_times(matrix: Sparse, x: Array) -> Array:
    """Multiply each field of ``x`` (K, m, W) by a CSR matrix (n, m)."""
    out = np.zeros((x.shape[0], matrix.shape[0], x.shape[2]), x.dtype)
    indptr, indices = (np.asarray(part, np.int32) for part in (matrix.indptr, matrix.indices))
    _sparse_times(indptr, indices, matrix.data.astype(x.dtype), np.ascontiguousarray(x), out)
    return out


@compiled
def _block_times(blocks: Array, x: Array, out: Array) -> None:
    for site in range(blocks.shape[0]):
        for row in range(blocks.shape[1]):
            target = out[row, site]
            for field in range(blocks.shape[2]):
                source = x[field, site]
                value = blocks[site, row, field]
                for column in range(target.size):
                    target[column] += value * source[column]


def block_times(blocks: Array, x: Array) -> Array:
    """Multiply the fields ``x`` (K, n, W) at each location by that location's block (n, K, K)."""
    out = np.zeros(x.shape, x.dtype)
    _block_times(np.ascontiguousarray(blocks, x.dtype), np.ascontiguousarray(x), out)
    return out


@compiled
def column_dots(a: Array, b: Array) -> Array:
    """The inner products (W,) of matching columns of two arrays (K, n, W), in double precision."""
    total = np.zeros(a.shape[2])
    for field in range(a.shape[0]):
        for site in range(a.shape[1]):
            for column in range(a.shape[2]):
                total[column] += a[field, site, column] * b[field, site, column]
    return total


@compiled
def add_scaled(target: Array, scale: Array, source: Array) -> None:
    """Add ``scale`` (W,) times ``source`` (K, n, W) to ``target``, in place."""
    for field in range(target.shape[0]):
        for site in range(target.shape[1]):
            for column in range(target.shape[2]):
                target[field, site, column] += scale[column] * source[field, site, column]
