"""Pictures of maps on a brain."""

import base64
import copy
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from bids_bayesglm.arrays import Array
from bids_bayesglm.cohorts.grids import mesh_of
from bids_bayesglm.errors import MissingInputError
from bids_bayesglm.files.grids import VOLUME, Grid
from bids_bayesglm.files.images import read_image, read_on
from bids_bayesglm.files.names import HEMISPHERES
from bids_bayesglm.files.saved import SavedModel
from bids_bayesglm.inputs.backgrounds import find_background
from bids_bayesglm.reports.painting import outline, paint
from bids_bayesglm.reports.views import SLICES_A_ROW, WIDTH, Box, BrainView, Cortex, box_views, cortex_views
from bids_bayesglm.spatial.lattice import Lattice
from bids_bayesglm.spatial.mesh import Mesh

# ColorBrewer's RdBu, YlOrRd, Blues and YlGnBu (Cynthia Brewer), which readers with colour blindness can order.
DIVERGING = ("#053061", "#2166ac", "#67a9cf", "#f7f7f7", "#ef8a62", "#b2182b", "#67001f")
POSITIVE = ("#feb24c", "#f03b20", "#800026")
NEGATIVE = ("#6baed6", "#2171b5", "#08306b")
SEQUENTIAL = ("#ffffd9", "#c7e9b4", "#41b6c4", "#225ea8", "#081d58")
# For maps that fade. A black outline shows on its ends, and its middle shows on grey.
BRIGHT = ("#1565e6", "#38a6f5", "#8fe0f7", "#f7f7f7", "#fed469", "#fb8b30", "#e8231c")
NO_DATA = "#777777"
VOXELS = "voxels"
# The width of an outline, in pixels of the report.
OUTLINE_PIXELS = 1.5

# A map (frames, locations) for each part of a brain. The parts are the hemispheres, and all VOXELS together.
Maps = dict[str, Array]
# The views of a picture, row by row, each with the part that it shows.
Rows = Sequence[Sequence[tuple[str, BrainView]]]


def shades(stops: Sequence[str], shares: Array) -> Array:
    """Interpolate the colours (n, 3), from 0 to 255, at ``shares`` (n,) of a gradient's length."""
    channels = np.array([list(bytes.fromhex(stop[1:])) for stop in stops]).T
    positions = np.linspace(0, 1, len(stops))
    return np.column_stack([np.interp(shares, positions, channel) for channel in channels])


def data_uri(content: bytes, kind: str) -> str:
    """Encode an image file, of a ``kind`` such as ``jpeg``, so that a page can hold it."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def from_data_uri(uri: str) -> bytes:
    """Decode the image file in a data URI."""
    return base64.b64decode(uri.partition(",")[2])


class Brain:
    """The anatomy of an analysis, onto which its maps are read and drawn.

    Parameters
    ----------
    files
        The files that hold one of its maps between them.
    structures
        The structures that were analysed.
    models
        Saved models, which hold the structures' geometry.
    meshes
        A hemisphere's surface and any inflated vertices, in place of the models'.
    datasets
        Folders that may hold the subject's anatomical image.

    Attributes
    ----------
    cortices
        The hemispheres whose surface is known.
    parts
        The lattice of each structure of voxels.
    voxels, box
        All those voxels together, and a grid around them. They are None if there are no voxels.
    sizes
        The number of locations of each hemisphere, and of ``VOXELS``.
    """

    def __init__(
        self,
        files: Sequence[Path],
        structures: Sequence[str],
        models: Sequence[SavedModel],
        meshes: Mapping[str, tuple[Mesh, Array | None]] | None = None,
        datasets: Sequence[Path] = (),
    ) -> None:
        if not files:
            raise MissingInputError("some of its maps were deleted. Run its analysis again.")
        images = [read_image(path) for path in files]
        # The first model that holds each structure.
        model_of = {name: model for model in reversed(models) for name in model.metadata["Structures"]}
        self.files = files
        self._grids = [image.grid for image in images]
        self._zoom = 1.0

        self.cortices = _cortices(structures, model_of, meshes or {})
        self._surface_views = {name: cortex_views(cortex, name) for name, cortex in self.cortices.items()}

        self.parts = {name: self.grid.lattice(name) for name in structures if name not in HEMISPHERES}
        if VOLUME in self.parts:
            # Of a whole image, only the box around the analysed voxels is shown.
            analysed = _analysed_voxels(images[0].data[:, 0], model_of.get(VOLUME))
            self.parts[VOLUME] = self.parts[VOLUME].with_index(analysed)
            self._grids = [Grid.of_volume(self.parts[VOLUME])]

        in_files = {name: size for grid in self._grids for name, size in grid.sizes.items()}
        self.sizes = {name: in_files[name] for name in HEMISPHERES if name in in_files and name in structures}
        self.voxels: Lattice | None = None
        self.box: Box | None = None
        if self.parts:
            lattices = list(self.parts.values())
            voxels = lattices[0].with_index(np.unique(np.concatenate([lattice.index for lattice in lattices])))
            background = find_background(files[0], voxels, datasets)
            self.voxels = voxels
            self.box = Box.around(voxels, self._mean_image(voxels, model_of), background)
            self.sizes[VOXELS] = voxels.size

        self._layouts = []
        for grid in self._grids:
            self._layouts.append([self._layout(grid, name) for name in structures if name in grid.sizes])

    @property
    def drawable(self) -> bool:
        """Whether it has voxels, or a hemisphere whose surface is known."""
        return bool(self.cortices or self.parts)

    @property
    def grid(self) -> Grid:
        """The grid of the first file."""
        return self._grids[0]

    @property
    def background(self) -> str:
        """The name of the anatomical image under the voxels, if there is one."""
        return self.box.background.origin if self.box and self.box.background else ""

    def enlarged(self, zoom: float) -> "Brain":
        """Return the same brain, whose pictures have more pixels and lose nothing to compression."""
        larger = copy.copy(self)
        larger._zoom = zoom
        larger._surface_views = {name: cortex_views(cortex, name, zoom) for name, cortex in self.cortices.items()}
        return larger

    def place_of(self, structure: str) -> tuple[str, Array]:
        """Return the part of the brain that holds a structure, and the places of its locations in that part."""
        if structure in HEMISPHERES or self.voxels is None:
            return structure, np.arange(self.sizes[structure])
        return VOXELS, np.searchsorted(self.voxels.index, self.parts[structure].index)

    def _layout(self, grid: Grid, structure: str) -> tuple[str, Array, Array]:
        """Return a structure's part, its places there, and its rows in what is read of a file."""
        part, places = self.place_of(structure)
        rows, vertices = grid.columns(structure)
        return part, places[vertices], vertices if structure == VOLUME else rows

    def _mean_image(self, voxels: Lattice, models: Mapping[str, SavedModel]) -> Array | None:
        """Assemble the mean BOLD image (voxels,) from the models. Voxels that none of them has get the median."""
        image = np.full(voxels.size, np.nan)
        for name in self.parts.keys() & models.keys():
            lattice = models[name].geometry(name)
            baseline = models[name].optional(name, "baseline")
            if isinstance(lattice, Lattice) and baseline is not None:
                _, in_brain, in_model = np.intersect1d(voxels.index, lattice.index, return_indices=True)
                image[in_brain] = baseline[in_model]
        if np.isnan(image).all():
            return None
        return np.where(np.isnan(image), np.nanmedian(image), image)

    def read(self, files: Sequence[Path]) -> Maps:
        """Read a statistic from its files, which are laid out as the brain's own. Other locations are NaN."""
        maps = {}
        for path, grid, layouts in zip(files, self._grids, self._layouts, strict=True):
            data = np.asarray(read_on(path, grid).data)
            for part, places, rows in layouts:
                if part not in maps:
                    maps[part] = np.full((data.shape[1], self.sizes[part]), np.nan, np.float32)
                maps[part][:, places] = data[rows].T
        return maps

    def rows(self, focus: Maps) -> list[list[tuple[str, BrainView]]]:
        """Lay out a picture's views, row by row, each with its part. A slice passes through the peak of ``focus``."""
        lateral = [(name, views[0]) for name, views in self._surface_views.items()]
        medial = [(name, views[1]) for name, views in self._surface_views.items()]
        rows = _in_rows(lateral + medial, 2)
        if self.box is not None:
            peak = int(np.nan_to_num(np.abs(focus[VOXELS][0])).argmax())
            slice_rows = 1 if rows else 3
            slices = box_views(self.box, SLICES_A_ROW * slice_rows, peak, self._zoom)
            rows += _in_rows([(VOXELS, view) for view in slices], SLICES_A_ROW)
        return rows

    def picture(self, rows: Rows, colours: Maps, opacity: Maps | None = None, outlined: Maps | None = None) -> str:
        """Draw the views as a data URI. Each part's ``colours`` are (n, 3), and NaN where the brain shows through.

        ``opacity`` (n,) runs from 0 to 1. A black line is drawn around the locations that are ``outlined`` (n,).
        """
        heights = [row[0][1].index.shape[0] for row in rows]
        picture = Image.new("RGB", (round(self._zoom * WIDTH), sum(heights)), "white")
        font = ImageFont.load_default(round(12 * self._zoom))
        top = 0
        for row, height in zip(rows, heights, strict=True):
            left = 0
            for part, view in row:
                width = view.index.shape[1]
                pixels = paint(view, colours[part], opacity[part] if opacity else None)
                if outlined:
                    outline(pixels, view, outlined[part], max(OUTLINE_PIXELS * self._zoom, 1))
                picture.paste(Image.fromarray(pixels), (left, top))
                # A slice is labelled in the middle of its top edge, and a surface at the left.
                indent, anchor = (width // 2, "mt") if part == VOXELS else (round(4 * self._zoom), "lt")
                ImageDraw.Draw(picture).text((left + indent, top + 1), view.label, "#444444", font, anchor)
                left += width
            top += height
        stream = io.BytesIO()
        if self._zoom == 1:
            picture.save(stream, "jpeg", quality=88, subsampling=0)
            return data_uri(stream.getvalue(), "jpeg")
        picture.save(stream, "bmp")
        return data_uri(stream.getvalue(), "bmp")


def _cortices(
    structures: Sequence[str], models: Mapping[str, SavedModel], meshes: Mapping[str, tuple[Mesh, Array | None]]
) -> dict[str, Cortex]:
    cortices = {}
    for name in HEMISPHERES:
        if name in meshes:
            cortices[name] = Cortex.of(*meshes[name])
        elif name in structures and name in models:
            mesh = mesh_of(models[name], name)
            if mesh is not None:
                cortices[name] = Cortex.of(mesh, models[name].optional(name, "inflated"))
    return cortices


def _analysed_voxels(values: Array, model: SavedModel | None) -> Array:
    """Return the index of the voxels that have a value in a whole image, or that a model holds."""
    lattice = model.geometry(VOLUME) if model else None
    in_model: Array | list[int] = lattice.index if isinstance(lattice, Lattice) else []
    return np.union1d(np.flatnonzero(~np.isnan(values)), in_model)


def _in_rows(views: list[tuple[str, BrainView]], length: int) -> list[list[tuple[str, BrainView]]]:
    return [views[start : start + length] for start in range(0, len(views), length)]


def _no_data_colour() -> Array:
    return shades([NO_DATA, NO_DATA], np.zeros(1))


def graded(maps: Maps, stops: Sequence[str], low: float, high: float) -> Maps:
    """Colour the first frame of each part on a continuous scale, from ``low`` to ``high``."""
    colours = {}
    for part, values in maps.items():
        shaded = shades(stops, (values[0] - low) / (high - low))
        colours[part] = np.where(np.isnan(shaded), _no_data_colour(), shaded)
    return colours


def level_shades(count: int, negative: bool) -> Array:
    """Return a colour (count, 3) for each threshold, from the lowest up."""
    shares = np.linspace(0, 1, count) if count > 1 else np.full(1, 0.75)
    return shades(NEGATIVE if negative else POSITIVE, shares)


def by_threshold(active: Maps, effect: Maps, thresholds: Sequence[float]) -> Maps:
    """Colour each location by the highest threshold that it exceeds, and by its effect's sign."""
    colours = {}
    for part, maps in active.items():
        painted = np.full((maps.shape[1], 3), np.nan)
        painted[np.isnan(maps[0])] = _no_data_colour()
        negative = effect[part][0] < 0
        for rank, exceeds in enumerate(maps[np.argsort(thresholds)] == 1):
            painted[exceeds & ~negative] = level_shades(len(maps), negative=False)[rank]
            painted[exceeds & negative] = level_shades(len(maps), negative=True)[rank]
        colours[part] = painted
    return colours
