"""Reading and writing CIFTI and GIFTI files."""

import contextlib
import logging
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import cifti2, gifti, imageglobals

from bids_bayesglm.arrays import Array
from bids_bayesglm.errors import BayesGLMError, DataError
from bids_bayesglm.io.files import require
from bids_bayesglm.io.names import HEMISPHERES, BidsFile
from bids_bayesglm.settings import Limits

CIFTI_NAMES = {"left": "CIFTI_STRUCTURE_CORTEX_LEFT", "right": "CIFTI_STRUCTURE_CORTEX_RIGHT"}
GIFTI_NAMES = {"left": "CortexLeft", "right": "CortexRight"}


@dataclass(frozen=True, eq=False)
class Grid:
    """The locations of a file: each hemisphere's number of vertices, and a CIFTI's brain model axis."""

    sizes: dict[str, int]
    axis: Any = None
    _headers: dict[tuple[str, ...], Any] = field(default_factory=dict, repr=False)

    @property
    def extension(self) -> str:
        return "func.gii" if self.axis is None else "dscalar.nii"

    def columns(self, structure: str) -> tuple[Array, Array]:
        """Where a hemisphere's values lie in the file, and the vertices that they belong to."""
        if self.axis is None:
            return np.arange(self.sizes[structure]), np.arange(self.sizes[structure])
        columns = np.flatnonzero(self.axis.name == CIFTI_NAMES[structure])
        return columns, self.axis.vertex[columns]

    def covered(self, structure: str) -> Array:
        return np.isin(np.arange(self.sizes[structure]), self.columns(structure)[1])

    def encode(self, maps: Mapping[str, Array], names: Sequence[str]) -> bytes:
        """A file with named maps, from each structure's values (len(names), vertices). The rest is NaN."""
        names = [re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", name) for name in names]
        if self.axis is None:
            ((structure, values),) = maps.items()
            return encode_gifti(values, structure, "NIFTI_INTENT_NONE", [{"Name": name} for name in names])
        data = np.full((len(names), len(self.axis)), np.nan, np.float32)
        for structure, values in maps.items():
            columns, vertices = self.columns(structure)
            data[:, columns] = values[:, vertices]
        return self._cifti_start(names, data) + data.tobytes(order="F")

    def _cifti_start(self, names: Sequence[str], data: Array) -> bytes:
        """The bytes before the data. Serialising the axis is slow, so its mapping is built once."""
        if () not in self._headers:
            self._headers[()] = self.axis.to_mapping(1)
        if tuple(names) not in self._headers:
            matrix = cifti2.Cifti2Matrix()
            matrix.extend([cifti2.ScalarAxis(names).to_mapping(0), self._headers[()]])
            image = nib.Cifti2Image(data, cifti2.Cifti2Header(matrix))
            image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
            self._headers[tuple(names)] = image.to_bytes()[: -data.nbytes]
        return self._headers[tuple(names)]


@dataclass(frozen=True, eq=False)
class Image:
    """A file's values (locations, frames), and the time between frames that its header gives."""

    path: Path
    grid: Grid
    data: Array
    header_step: float | None

    def on_mesh(self, structure: str) -> Array:
        """A hemisphere's values (vertices, frames), zero at vertices that the file leaves out."""
        columns, vertices = self.grid.columns(structure)
        full = np.zeros((self.grid.sizes[structure], self.data.shape[1]), np.float32)
        full[vertices] = self.data[columns]
        return full


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a damaged file makes nibabel raise into one error."""
    require(path)
    level = imageglobals.logger.level
    imageglobals.logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (BayesGLMError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(f"{path} is truncated, damaged or not {kind} ({cause}). Copy or create it again.") from error
    finally:
        imageglobals.logger.setLevel(level)


def read_image(path: Path, default_structure: str | None = None) -> Image:
    """Read a dense CIFTI file or a GIFTI file of values."""
    is_gifti = path.name.endswith((".gii", ".gii.gz"))
    with reading(path, "a GIFTI file" if is_gifti else "a dense CIFTI file"):
        image = _read_gifti(path, default_structure) if is_gifti else _read_cifti(path)
    if max(image.grid.sizes.values()) > Limits.VERTICES or image.data.shape[1] > Limits.VOLUMES:
        raise DataError(
            f"{path} has {max(image.grid.sizes.values()):,} vertices a hemisphere and {image.data.shape[1]:,} "
            "volumes; the "
            f"limits are {Limits.VERTICES:,} and {Limits.VOLUMES:,}. Use a coarser space, or split the run."
        )
    return image


def structure_of(path: Path, image: Any, default: str | None) -> str:
    """The hemisphere that a GIFTI file's name and metadata agree on."""
    stated = {part.meta.get("AnatomicalStructurePrimary") for part in (image, *image.darrays[:1])}
    found = {name for name, label in GIFTI_NAMES.items() if label in stated}
    named = {name for name, letter in HEMISPHERES.items() if BidsFile(path).entities.get("hemi") == letter}
    if len(found | named) > 1:
        raise DataError(f"{path} is named for one hemisphere, but its metadata say the other. Check which it is.")
    for name, letter in HEMISPHERES.items():
        if not found | named and re.search(rf"(^|[._-])({letter}|{letter.lower()}h|{name})[._-]", path.name):
            return name
    structure = next(iter(found | named), default)
    if structure is None:
        raise DataError(f"{path} does not say which hemisphere it is. Put hemi-L or hemi-R in its name.")
    return structure


def encode_gifti(rows: Array, structure: str, intent: str, metadata: Sequence[dict[str, str]]) -> bytes:
    arrays = [
        gifti.GiftiDataArray(np.asarray(row, np.float32), intent, "NIFTI_TYPE_FLOAT32", meta=gifti.GiftiMetaData(meta))
        for row, meta in zip(rows, metadata, strict=True)
    ]
    return nib.GiftiImage(
        darrays=arrays, meta=gifti.GiftiMetaData(AnatomicalStructurePrimary=GIFTI_NAMES[structure])
    ).to_bytes()


def _read_gifti(path: Path, default_structure: str | None) -> Image:
    image = nib.GiftiImage.from_filename(path)
    if image.get_arrays_from_intent("NIFTI_INTENT_POINTSET"):
        raise DataError(f"{path} is a surface, but values on a surface are needed here.")
    data = np.column_stack([array.data for array in image.darrays]).astype(np.float32, copy=False)
    if len(image.darrays) == 1 and data.shape[0] < data.shape[1]:
        data = data.T
    step = None
    with contextlib.suppress(ValueError, TypeError):
        step = float(image.darrays[0].meta.get("TimeStep") or image.meta.get("TimeStep"))
    return Image(path, Grid({structure_of(path, image, default_structure): len(data)}), data, step)


def _read_cifti(path: Path) -> Image:
    # As a NIfTI-2 file, because nibabel's CIFTI reader refuses the zero pixdim that the HCP writes.
    container = nib.Nifti2Image.from_filename(path)
    header = next(ext for ext in container.header.extensions if ext.get_code() == 32).get_content()
    frames, axis = header.get_axis(0), header.get_axis(1)
    data = np.asanyarray(container.dataobj).reshape(len(frames), len(axis), order="F").T
    sizes = {name: int(axis.nvertices[label]) for name, label in CIFTI_NAMES.items() if label in axis.nvertices}
    if not sizes:
        raise DataError(f"{path} holds no cortical surface. Use a CIFTI file with at least one hemisphere.")
    grid = Grid(sizes, axis)
    if any(grid.columns(name)[1].max() >= size for name, size in sizes.items()):
        raise ValueError("a vertex lies beyond its surface")
    return Image(path, grid, data, float(frames.step) if isinstance(frames, cifti2.SeriesAxis) else None)
