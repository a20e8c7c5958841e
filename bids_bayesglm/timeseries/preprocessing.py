"""Masking, scaling and resampling of the runs that are analysed together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.errors import DataError
from bids_bayesglm.settings import PreprocessSettings
from bids_bayesglm.spatial.domain import Domain, expand
from bids_bayesglm.spatial.mesh import Mesh
from bids_bayesglm.spatial.resampling import cell_means, coarsen

# A mean or a standard deviation counts as zero below this share of the median one.
NEAR_ZERO = 0.01
MIN_LOCATIONS = 4


@dataclass(frozen=True, eq=False)
class Support:
    """Where a model was fitted, and how that maps to the input's vertices.

    ``cells`` (vertices,) gives each vertex's location in the domain, and ``vertex_mask``
    (vertices,) says which vertices had usable data.
    """

    domain: Domain
    cells: Array
    vertex_mask: Array

    @property
    def mask(self) -> Array:
        """The locations (n,) of the domain that have data."""
        return np.bincount(self.cells[self.vertex_mask], minlength=self.domain.size) > 0

    def to_vertices(self, values: Array) -> Array:
        """Values (..., analysed locations) on the input's mesh, with NaN where nothing was analysed."""
        return np.where(self.vertex_mask, expand(values, self.mask)[..., self.cells], np.nan)


@dataclass(frozen=True, eq=False)
class Prepared:
    """Centred series, one (analysed locations, T) for each run, and counts of the masked vertices."""

    support: Support
    series: list[Array]
    masked: dict[str, int]


def prepare(
    runs: Sequence[Array], keeps: Sequence[Array], mesh: Mesh, mask: Array, settings: PreprocessSettings
) -> Prepared:
    """Mask and scale runs of shape (vertices, T), of which ``keeps`` marks the volumes that count.

    A vertex must be usable in every run.
    """
    usable, masked = mask.copy(), {"OutsideMask": int((~mask).sum())}
    found = [unusable(run, keep, mask, settings.scaling) for run, keep in zip(runs, keeps, strict=True)]
    for reason in found[0]:
        bad = np.any([reasons[reason] for reasons in found], axis=0) & usable
        masked[reason] = int(bad.sum())
        usable &= ~bad
    if usable.sum() < MIN_LOCATIONS:
        raise DataError(f"Only {usable.sum()} vertices have usable data in every run. Check the data and --mask.")
    domain, cells = coarsen(mesh, settings.resample or mesh.size)
    support = Support(domain, cells, usable)
    series = [_scale(run[usable], keep, settings.scaling) for run, keep in zip(runs, keeps, strict=True)]
    if domain.size < mesh.size:
        areas = mesh.domain().mass[usable]
        series = [cell_means(run, cells[usable], areas, domain.size)[support.mask] for run in series]
    return Prepared(support, [run.astype(np.float32, order="C") for run in series], masked)


def unusable(run: Array, keep: Array, mask: Array, scaling: str) -> dict[str, Array]:
    """For each reason, the vertices of a run (vertices, T) that cannot be analysed."""
    finite = np.asarray(np.isfinite(run[:, keep]).all(axis=1))
    kept = np.where(finite[:, None], run[:, keep], 0)
    mean, spread = kept.mean(axis=1, dtype=float), kept.std(axis=1, dtype=float)
    varies = spread > 1e-7 * np.abs(mean)
    if not (varies & mask).any():
        raise DataError("Every vertex is constant or not a number. Check the preprocessing and --mask.")
    # Such a vertex would claim thousands of times the others' precision.
    varies &= spread > NEAR_ZERO * np.median(spread[varies & mask])
    near_zero = np.zeros_like(varies)
    if scaling == "percent":
        near_zero = mean <= np.maximum(spread, NEAR_ZERO * np.median(mean[varies & mask]))
        if near_zero[varies & mask].mean() > 0.5:
            raise DataError(
                "The series have means near zero, so percent signal change is undefined. "
                "If the data are already demeaned or scaled, use --scaling none."
            )
    return {"NotFinite": ~finite, "Constant": ~varies, "NearZeroMean": near_zero}


def _scale(run: Array, keep: Array, scaling: str) -> Array:
    mean = run[:, keep].mean(axis=1, dtype=float, keepdims=True)
    centred = np.where(keep, run - mean, 0)
    return (100 * centred / mean if scaling == "percent" else centred).astype(np.float32)
