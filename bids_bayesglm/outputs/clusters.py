"""The tables of an activation map's clusters, and of their peaks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.files.access import write_json
from bids_bayesglm.files.tables import write_table
from bids_bayesglm.inference.clusters import Cluster, find_clusters
from bids_bayesglm.inference.corrections import SCORE
from bids_bayesglm.inference.excursions import signs_of
from bids_bayesglm.inference.parcels import CONFIDENCE
from bids_bayesglm.inference.peaks import PEAK_DISTANCE_MM, find_peaks
from bids_bayesglm.inputs.overlays import Parcels
from bids_bayesglm.methods.claims import MARGIN
from bids_bayesglm.outputs.derivatives import GENERATED_BY, MapSet
from bids_bayesglm.settings import InferenceSettings
from bids_bayesglm.spatial.lattice import Lattice
from bids_bayesglm.timeseries.preprocessing import Support

# These come with a method's maps, but get no files.
TABLES_ONLY = (SCORE, MARGIN)
SELECTION_BIAS = (
    "A peak was chosen for its large statistic, so its effect is subject to selection bias: it is too large."
)
STATISTIC = (
    "the test's statistic for an effect beyond the threshold, as a normal score with the sign of the side tested. For "
    "a test that smooths, it is the largest over its kernels, on the scale of the unsmoothed one"
)
COLUMNS = {
    "contrast": "The contrast's name.",
    "threshold": "The effect size that the cluster exceeds.",
    "cluster": "Its rank at that threshold, by its number of vertices or voxels.",
    "structure": "The structure that holds it.",
    "locations": "Its number of vertices or voxels.",
    "area_mm2": "Its area on the surface that was analysed.",
    "volume_mm3": "Its volume.",
    "peak": f"Its effect that lies farthest from zero; for an F test, its largest F. {SELECTION_BIAS}",
    "vertex": "The peak's vertex, counted from 0.",
    "x": "The peak's coordinate in mm, on the surface that was analysed or in the image's space.",
    "y": "As x.",
    "z": "As x.",
    "parcel": "The peak's parcel in --parcellation.",
    "zstat": f"The most extreme value in the cluster of {STATISTIC}. The table of peaks says where that lies.",
    "pcorrected": "The smallest corrected p value in it. Only with --correction cluster is that a test of the cluster.",
    "mass": "With --correction cluster, its mass.",
}
PEAK_COLUMNS = {
    "contrast": COLUMNS["contrast"],
    "threshold": COLUMNS["threshold"],
    "cluster": "The peak's cluster, as the table of clusters numbers it at that threshold.",
    "rank": f"Its rank in the cluster. A peak is a local maximum, {PEAK_DISTANCE_MM:g} mm or more from any higher one.",
    **{name: COLUMNS[name] for name in ("structure", "vertex", "x", "y", "z")},
    "zstat": f"Here, {STATISTIC}.",
    "pcorrected": "The corrected p value here. With --correction cluster, it is the cluster's.",
    "width_mm": "The distance within which the test claims an effect, as in stat-width.",
    "effect": f"The effect here, as in stat-effect. {SELECTION_BIAS}",
    "lower": f"The lower end of its {CONFIDENCE:.0%} interval: a credible one for a Bayesian method, and else a "
    "confidence interval. It is for one voxel or vertex, and does not allow for the selection.",
    "upper": "The upper end.",
    "g": "A group's Hedges' g here, which has the same bias.",
    "parcel": COLUMNS["parcel"],
}

# A row's cells by column. Those that do not apply are left out.
Cells = dict[str, Any]
# The rows of the clusters and of the peaks, in the order of their columns.
TableRows = tuple[list[list[Any]], list[list[Any]]]


@dataclass(frozen=True, eq=False)
class ClusterTables:
    """One method's ``maps`` of a contrast, at the locations of their ``supports``, whose tables are made on demand."""

    title: str
    maps: Mapping[str, Mapping[str, Array]]
    supports: Mapping[str, Support]
    parcels: Mapping[str, Parcels | None]
    settings: InferenceSettings

    @cached_property
    def rows(self) -> TableRows | None:
        """The result of :func:`table_rows`."""
        structures = {name: self.supports[name].maps_on_vertices(maps) for name, maps in self.maps.items()}
        settings = self.settings
        return table_rows(self.title, structures, self.supports, self.parcels, settings.thresholds, settings.direction)


def write_clusters(
    maps: MapSet,
    structures: Mapping[str, Mapping[str, Array]],
    supports: Mapping[str, Support],
    parcels: Mapping[str, Parcels | None],
    thresholds: Sequence[float],
    direction: str = "both",
) -> list[Path]:
    """Write the tables of :func:`table_rows`, if there are any, and return their paths and their sidecars'."""
    tables = table_rows(maps.title, structures, supports, parcels, thresholds, direction)
    written = []
    for suffix, columns, rows in zip(("clusters", "peaks"), (COLUMNS, PEAK_COLUMNS), tables or (), strict=False):
        path = Path(f"{maps.prefix}_{suffix}.tsv")
        descriptions = {name: {"Description": text} for name, text in columns.items()}
        write_json(path.with_suffix(".json"), {**descriptions, "GeneratedBy": GENERATED_BY})
        write_table(path, list(columns), rows)
        written += [path, path.with_suffix(".json")]
    return written


def table_rows(
    title: str,
    structures: Mapping[str, Mapping[str, Array]],
    supports: Mapping[str, Support],
    parcels: Mapping[str, Parcels | None],
    thresholds: Sequence[float],
    direction: str,
) -> TableRows | None:
    """Tabulate an activation map's clusters and peaks.

    Parameters
    ----------
    title : str
        The contrast's name.
    structures : mapping
        Each structure's maps by statistic, at all its vertices.
    supports, parcels : mapping
        Each structure's geometry, and its atlas if it has one.
    thresholds, direction
        Those of the test.

    Returns
    -------
    pair of lists, or None
        The rows of ``COLUMNS`` and of ``PEAK_COLUMNS``, with NaN for what does not apply. There are none unless the
        maps include ``active``, and the ``effect`` or the ``F`` that gives a cluster its peak.
    """
    example = next(iter(structures.values()))
    if "active" not in example or not {"F", "effect"} & example.keys():
        return None
    if "F" in example:
        thresholds = [0.0]
        direction = "positive"
    cluster_rows = []
    peak_rows = []
    for index, threshold in enumerate(thresholds if example["active"].ndim == 2 else [np.nan]):
        found: list[tuple[Cells, list[Cells]]] = []
        for name, statistics in structures.items():
            maps = {
                statistic: values[index] if values.ndim == 2 else values for statistic, values in statistics.items()
            }
            found += _Structure(name, maps, supports[name], parcels.get(name), direction).clusters()
        found.sort(key=lambda pair: -pair[0]["locations"])
        for number, (cluster, peaks) in enumerate(found, 1):
            shared = {"contrast": title, "threshold": threshold, "cluster": number}
            cluster_rows.append(_in_order(shared | cluster, COLUMNS))
            peak_rows += [_in_order(shared | peak | {"rank": rank}, PEAK_COLUMNS) for rank, peak in enumerate(peaks, 1)]
    return cluster_rows, peak_rows


@dataclass(frozen=True, eq=False)
class _Structure:
    """One structure's maps (vertices,) at one threshold."""

    name: str
    maps: Mapping[str, Array]
    support: Support
    parcels: Parcels | None
    direction: str

    def clusters(self) -> Iterator[tuple[Cells, list[Cells]]]:
        """Yield the cells of each cluster, with those of its peaks."""
        heights = self.maps["F" if "F" in self.maps else "effect"]
        clusters = find_clusters(self.maps["active"], heights, self.support)
        if not clusters:
            return
        sizes = np.abs(heights)
        # The Ising model has no test, but a probability.
        evidence = self.maps.get(SCORE, self.maps.get("prob", sizes))
        signs = signs_of(heights, self.direction)
        for cluster, vertices in zip(clusters, find_peaks(clusters, evidence, sizes, self.support), strict=True):
            peaks = [self._peak(vertex, signs[vertex]) for vertex in vertices]
            yield self._cluster(cluster) | {"zstat": peaks[0].get("zstat", np.nan)}, peaks

    def _cluster(self, cluster: Cluster) -> Cells:
        cells = self._place(cluster.peak_vertex) | {"locations": cluster.vertices, "peak": _rounded(cluster.peak)}
        cells["volume_mm3" if isinstance(self.support.geometry, Lattice) else "area_mm2"] = round(cluster.extent, 1)
        if "pcorrected" in self.maps:
            cells["pcorrected"] = _rounded(self.maps["pcorrected"][cluster.members].min())
        if "mass" in self.maps:
            cells["mass"] = _rounded(self.maps["mass"][cluster.members].max(), digits=6)
        return cells

    def _peak(self, vertex: int, sign: float) -> Cells:
        columns = {"pcorrected": "pcorrected", "width": "width_mm", "effect": "effect", "g": "g"}
        values = {column: self.maps[name][vertex] for name, column in columns.items() if name in self.maps}
        if SCORE in self.maps:
            values["zstat"] = sign * self.maps[SCORE][vertex]
        if MARGIN in self.maps:
            values["lower"] = values["effect"] - self.maps[MARGIN][vertex]
            values["upper"] = values["effect"] + self.maps[MARGIN][vertex]
        return self._place(vertex) | {column: _rounded(value) for column, value in values.items()}

    def _place(self, vertex: int) -> Cells:
        geometry = self.support.geometry
        cells: Cells = {"structure": self.name}
        if not isinstance(geometry, Lattice):
            cells["vertex"] = vertex
        if geometry is not None:
            cells["x"], cells["y"], cells["z"] = geometry.vertices[vertex].round(1).tolist()
        if self.parcels and (parcel := self.parcels.name_at(vertex)):
            cells["parcel"] = parcel
        return cells


def _rounded(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")


def _in_order(cells: Cells, columns: Mapping[str, str]) -> list[Any]:
    return [cells.get(column, np.nan) for column in columns]
