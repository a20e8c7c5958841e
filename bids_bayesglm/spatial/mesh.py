"""Triangle meshes and their finite elements."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from bids_bayesglm.arrays import Array
from bids_bayesglm.errors import DataError
from bids_bayesglm.spatial.domain import Domain, merge_edges

# Twice the area over the longest edge squared. Flatter triangles would ruin the conditioning.
MIN_SHAPE = 1e-3


@dataclass(frozen=True, eq=False)
class Mesh:
    """A surface: ``vertices`` (n, 3) in mm, and ``faces`` (f, 3) as indices from 0."""

    vertices: Array
    faces: Array

    def __post_init__(self) -> None:
        vertices, faces = np.asarray(self.vertices, float), np.asarray(self.faces)
        if vertices.ndim != 2 or vertices.shape[1] != 3 or not np.isfinite(vertices).all():
            raise DataError("The mesh's vertices must be finite, with shape (n, 3).")
        if faces.ndim != 2 or faces.shape[1] != 3 or not faces.size or (faces != np.round(faces)).any():
            raise DataError("The mesh's faces must be whole numbers, with shape (f, 3).")
        if faces.min() < 0 or faces.max() >= len(vertices):
            raise DataError(f"The mesh's faces must number its {len(vertices)} vertices from 0.")
        object.__setattr__(self, "vertices", vertices)
        object.__setattr__(self, "faces", faces.astype(np.int64))

    @property
    def size(self) -> int:
        return len(self.vertices)

    def domain(self) -> Domain:
        """Lumped mass and cotangent stiffness (Lindgren, Rue and Lindström 2011, appendix A.2).

        Degenerate triangles add nothing. A vertex in no triangle stands alone, with the median mass.
        """
        sides, double_area, sound = self._triangles()
        if not sound.any():
            raise DataError("The mesh has no triangle with an area. Check that it is a real surface.")
        area = np.where(sound, double_area / 2, 0.0)
        cosines = -np.einsum("fij,fij->fi", np.roll(sides, 1, axis=1), np.roll(sides, 2, axis=1))
        half_cotangents = np.divide(cosines, 4 * area[:, None], out=np.zeros_like(cosines), where=sound[:, None])
        pairs = np.stack([np.roll(self.faces, -1, axis=1), np.roll(self.faces, -2, axis=1)], axis=2).reshape(-1, 2)
        distinct = pairs[:, 0] != pairs[:, 1]
        mass = np.bincount(self.faces.ravel(), np.repeat(area / 3, 3), self.size)
        mass[mass == 0] = np.median(mass[mass > 0])
        return Domain(mass, *merge_edges(pairs[distinct], half_cotangents.ravel()[distinct]))

    def defects(self) -> list[str]:
        """Descriptions of whatever :meth:`domain` has to work around."""
        _, _, sound = self._triangles()
        unused = self.size - np.unique(self.faces).size
        pieces = connected_components(self.domain().one_ring)[0] - unused
        found = [
            (not sound.all(), f"{(~sound).sum()} degenerate triangles, which are left out"),
            (unused > 0, f"{unused} vertices in no triangle, which are fitted without neighbours"),
            (pieces > 1, f"{pieces} separate components, between which nothing is smoothed"),
        ]
        return [text for present, text in found if present]

    def _triangles(self) -> tuple[Array, Array, Array]:
        """The side opposite each corner (f, 3, 3), twice the areas, and which triangles are sound."""
        corners = self.vertices[self.faces]
        sides = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
        double_area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
        longest = (sides**2).sum(axis=2).max(axis=1)
        return sides, double_area, (double_area > MIN_SHAPE * longest) & (longest > 1e-8 * np.median(longest))
