"""What a model knows of space: mass, stiffness and neighbours."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bids_bayesglm.arrays import Array, Sparse
from bids_bayesglm.linalg.cholesky import Analysis


@dataclass(frozen=True, eq=False)
class Domain:
    """A weighted graph that discretises the Laplacian.

    ``mass`` (n,) is each location's area in mm², ``edges`` (E, 2) lists each pair of neighbours
    once, and ``conductance`` (E,) is minus the stiffness matrix's entry for that pair.
    """

    mass: Array
    edges: Array
    conductance: Array

    def __getstate__(self) -> dict[str, Any]:
        # The cached analyses hold library handles, which cannot be copied between processes.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def size(self) -> int:
        return self.mass.size

    @property
    def spacing_mm(self) -> float:
        """The edge length of an even triangulation with this density."""
        return float(np.sqrt(self.mass.mean() * 2 / np.sqrt(3)))

    @cached_property
    def stiffness(self) -> Sparse:
        differences = incidence(self.edges, self.size)
        return sparse.csr_array(differences.T @ sparse.diags_array(self.conductance) @ differences)

    @cached_property
    def one_ring(self) -> Sparse:
        """The pattern of each location with its neighbours."""
        links = abs(incidence(self.edges, self.size))
        return sparse.csr_array(links.T @ links + sparse.eye_array(self.size))

    @cached_property
    def one_ring_analysis(self) -> Analysis:
        return Analysis(self.one_ring)

    @cached_property
    def two_ring_analysis(self) -> Analysis:
        return Analysis(self.one_ring @ self.one_ring)

    def edges_within(self, mask: Array) -> Array:
        """The edges between locations of a mask, numbered within the mask."""
        return (np.cumsum(mask) - 1)[self.edges[mask[self.edges].all(axis=1)]]


def incidence(edges: Array, size: int) -> Sparse:
    """The matrix (E, size) that takes the difference along each edge."""
    signs = np.tile([1.0, -1.0], len(edges))
    return sparse.csr_array((signs, (np.arange(edges.size) // 2, edges.ravel())), shape=(len(edges), size))


def merge_edges(pairs: Array, values: Array) -> tuple[Array, Array]:
    """The distinct undirected edges among ``pairs`` (m, 2), with the sum of each one's values."""
    pairs = np.sort(pairs, axis=1).astype(np.int64)
    base = int(pairs.max(initial=0)) + 1
    keys, which = np.unique(pairs[:, 0] * base + pairs[:, 1], return_inverse=True)
    return np.column_stack(np.divmod(keys, base)), np.bincount(which, values, keys.size)


def expand(values: Array, mask: Array, fill: float = np.nan) -> Array:
    """Put values (..., mask.sum()) back among all locations."""
    full = np.full((*values.shape[:-1], mask.size), fill, np.result_type(values.dtype, np.float32))
    full[..., mask] = values
    return full
