"""Saved models: NumPy archives with a format version and no pickles. docs/outputs.md lists the keys."""

import contextlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import cifti2

from bids_bayesglm.arrays import Array
from bids_bayesglm.errors import BayesGLMError, DataError
from bids_bayesglm.io.files import atomic, require, to_json
from bids_bayesglm.io.images import Grid
from bids_bayesglm.models.noise import SpatialNoise
from bids_bayesglm.models.spde.likelihood import Evidence
from bids_bayesglm.models.spde.prior import Hyperparameters, Hyperprior
from bids_bayesglm.models.spde.result import SpdeFit
from bids_bayesglm.spatial.domain import Domain
from bids_bayesglm.timeseries.preprocessing import Support

FORMAT_VERSION = 1
METADATA_FIELDS = (
    "Method",
    "Runs",
    "ConditionScales",
    "AnalysisID",
    "Entities",
    "Structures",
    "Conditions",
    "Present",
    "Contrasts",
    "Settings",
)
_FIT_FIELDS = ("precision", "no_signal", "fitted_dof", "converged", "iterations", "predicted_gain")


def support_arrays(support: Support) -> dict[str, Any]:
    domain = support.domain
    own = {"mass": domain.mass, "edges": domain.edges.astype(np.int32), "conductance": domain.conductance}
    return {**own, "cells": support.cells.astype(np.int32), "vertex_mask": support.vertex_mask}


def spde_arrays(evidence: list[Evidence], fit: SpdeFit) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        name: [getattr(run, name) for run in evidence] for name in ("information", "score", "residual_dof")
    }
    arrays |= {
        "noise": [astuple(run.noise) for run in evidence],
        "logs": fit.theta.logs,
        "noise_scale": fit.theta.noise_scale,
    }
    arrays |= {f"hyperprior_{field.name}": getattr(fit.hyperprior, field.name) for field in fields(Hyperprior)}
    return arrays | {name: getattr(fit, name) for name in _FIT_FIELDS}


def save_model(path: Path, metadata: dict[str, Any], grid: Grid, structures: Mapping[str, Mapping[str, Any]]) -> None:
    arrays: dict[str, Any] = {"FormatVersion": FORMAT_VERSION, "Metadata": to_json({**metadata, "Sizes": grid.sizes})}
    arrays |= {f"{structure}/{key}": value for structure, own in structures.items() for key, value in own.items()}
    if (axis := grid.axis) is not None:
        names, codes = np.unique(axis.name, return_inverse=True)
        arrays |= {"axis/names": names.astype(str), "axis/codes": codes.astype(np.int16)}
        arrays |= {"axis/vertex": axis.vertex.astype(np.int32), "axis/voxel": axis.voxel.astype(np.int16)}
        arrays["axis/nvertices"] = [axis.nvertices.get(name, 0) for name in names]
        if axis.affine is not None:
            arrays |= {"axis/affine": axis.affine, "axis/volume_shape": axis.volume_shape}
    with atomic(path) as stream:
        np.savez(stream, **arrays)


@dataclass(frozen=True, eq=False)
class SavedModel:
    """One participant's model for one method. Arrays are read when they are asked for."""

    path: Path
    metadata: dict[str, Any]

    @classmethod
    def open(cls, path: Path) -> "SavedModel":
        """Check the file's version and checksums, and read its metadata."""
        require(path)
        with _reading(path) as archive:
            if (version := int(archive["FormatVersion"])) > FORMAT_VERSION:
                raise DataError(
                    f"{path} has FormatVersion {version}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade bids-bayesglm."
                )
            if (bad := archive.zip.testzip()) is not None:
                raise zipfile.BadZipFile(f"{bad} fails its checksum")
            metadata = json.loads(str(archive["Metadata"]))
            return cls(path, metadata | {key: metadata[key] for key in METADATA_FIELDS})

    @property
    def conditions(self) -> list[str]:
        return self.metadata["Conditions"]

    @property
    def present(self) -> Array:
        """Which conditions each run has (runs, K)."""
        return np.array(self.metadata["Present"], bool)

    def arrays(self, structure: str, *keys: str) -> list[Array]:
        with _reading(self.path) as archive:
            return [archive[f"{structure}/{key}"] for key in keys]

    def support(self, structure: str) -> Support:
        mass, edges, conductance, cells, mask = self.arrays(
            structure, "mass", "edges", "conductance", "cells", "vertex_mask"
        )
        return Support(Domain(mass, edges.astype(np.int64), conductance), cells, mask)

    def evidence(self, structure: str) -> list[Evidence]:
        mask = self.support(structure).mask
        runs = zip(*self.arrays(structure, "information", "score", "residual_dof", "noise"), strict=True)
        return [
            Evidence(mask, information, score, float(dof), SpatialNoise(*noise.tolist()))
            for information, score, dof, noise in runs
        ]

    def fit(self, structure: str) -> SpdeFit:
        logs, noise_scale, *values = self.arrays(structure, "logs", "noise_scale", *_FIT_FIELDS)
        hyperprior = Hyperprior(*self.arrays(structure, *(f"hyperprior_{field.name}" for field in fields(Hyperprior))))
        rest: dict[str, Any] = {
            name: value if value.ndim else value.item() for name, value in zip(_FIT_FIELDS, values, strict=True)
        }
        return SpdeFit(theta=Hyperparameters(logs, float(noise_scale)), hyperprior=hyperprior, **rest)

    def grid(self) -> Grid:
        with _reading(self.path) as archive:
            if "axis/names" not in archive:
                return Grid(self.metadata["Sizes"])
            names, sizes = archive["axis/names"], archive["axis/nvertices"]
            volume = (
                (archive["axis/affine"], tuple(archive["axis/volume_shape"].tolist()))
                if "axis/affine" in archive
                else (None, None)
            )
            nvertices = {str(name): int(size) for name, size in zip(names, sizes, strict=True) if size}
            axis = cifti2.BrainModelAxis(
                names[archive["axis/codes"]], archive["axis/voxel"], archive["axis/vertex"], *volume, nvertices
            )
            return Grid(self.metadata["Sizes"], axis)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            yield archive
    except (BayesGLMError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).split(". ")[0][:120]
        raise DataError(f"{path} is damaged or is not a saved model ({cause}). Run this participant again.") from error
