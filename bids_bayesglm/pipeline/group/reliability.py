"""Measuring and writing a task's test-retest reliability, from the maps that the participants have."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.cohorts.grids import grids_of, onto
from bids_bayesglm.cohorts.visits import Retest, Visit
from bids_bayesglm.errors import listing
from bids_bayesglm.files.access import write_json
from bids_bayesglm.files.grids import Grid, files_of
from bids_bayesglm.files.images import read_on
from bids_bayesglm.files.names import HEMISPHERES, Entities, labels, stem
from bids_bayesglm.files.tables import write_table
from bids_bayesglm.graph import stage
from bids_bayesglm.group.reliability import MIN_SUBJECTS, VarianceComponents, agreement, dice
from bids_bayesglm.outputs.derivatives import GENERATED_BY, MapSet
from bids_bayesglm.outputs.writer import MapWriter
from bids_bayesglm.settings import InferenceSettings

logger = logging.getLogger(__name__)

MEASURES = {
    "i2c2": "The image ICC, with vertices or voxels weighted by the size of the classical group mean.",
    "icc-fair": "The share of vertices or voxels with an ICC of 0.4 or more.",
    "mse": "The mean squared difference of the first visit's effect from the second visit's classical effect.",
    "correlation": "The correlation of those two maps.",
    "dice": "The overlap of the two visits' active maps. It is n/a where both are empty.",
}
FAIR_ICC = 0.4

# One visit's maps, by method and statistic: (maps, all locations of all structures).
Maps = dict[str, dict[str, Array]]
# A measure, and its threshold if it has one.
Key = tuple[str, float | None]


@dataclass(eq=False)
class _ContrastReliability:
    """One contrast's variance ``components`` by method, and its ``scores`` by measure, subject and method."""

    components: dict[str, VarianceComponents]
    subjects: list[str] = field(default_factory=list)
    scores: dict[Key, dict[str, dict[str, float]]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, subject: str, first: Maps, second: Maps, thresholds: Sequence[float]) -> None:
        self.subjects.append(subject)
        for method, components in self.components.items():
            components.add(np.concatenate([first[method]["effect"], second[method]["effect"]]))
            for key, value in _compare(method, first, second, thresholds):
                self.scores[key].setdefault(subject, {})[method] = value


@stage("WriteReliability", output="written")
def write_reliability(retest: Retest, contrasts: Sequence[str], output: Path) -> list[Path]:
    """Compare two visits of each subject, and write the ICC maps and the tables of reliability.

    Parameters
    ----------
    retest : Retest
        Each subject's two sessions or runs.
    contrasts : sequence of str
        The names of the contrasts to compare.
    output : Path
        The derivatives folder, which holds the participants' maps.

    Returns
    -------
    list of Path
        The files that were written.
    """
    grids = grids_of(retest.models, retest.structures)
    size = sum(grid.sizes[name] for name, grid in grids.items())
    thresholds = _participant_settings(retest)["thresholds"]
    measured = {}
    for name in contrasts:
        if _comparable(retest, name):
            measured[name] = _ContrastReliability({method: VarianceComponents(size) for method in retest.methods})
    lacking = set()
    for subject, visits in retest.visits.items():
        first, second = (_VisitReader(retest, visit, grids, output) for visit in visits)
        for name, reliability in measured.items():
            if not all(name in visit.contrasts for visit in visits):
                continue
            if first.has_files(name) and second.has_files(name):
                reliability.add(f"sub-{subject}", first.read(name), second.read(name), thresholds)
            else:
                lacking.add(f"sub-{subject}")
    if lacking:
        logger.warning("Maps of %s are missing, so reliability is measured without them.", listing(sorted(lacking)))
    enough = {name: reliability for name, reliability in measured.items() if len(reliability.subjects) >= MIN_SUBJECTS}
    if not enough:
        return []
    return _write_icc(retest, enough, grids, output) + _write_tables(retest, enough, output)


def _comparable(retest: Retest, name: str) -> bool:
    """Tell whether a contrast means the same in all visits, and warn if it does not."""
    visits = [visit for pair in retest.visits.values() for visit in pair if name in visit.contrasts]
    if any(visit.contrasts[name].rows != visits[0].contrasts[name].rows for visit in visits):
        logger.warning("'%s' has different weights in different %s, so it has no reliability.", name, retest.kind)
        return False
    if any(retest.recipe(visit, name) is None for visit in visits):
        logger.warning(
            "'%s' has no reliability: the trials' timing differs, and its conditions have no maps of their own to "
            "allow for that. Add them as contrasts.",
            name,
        )
        return False
    return True


def _participant_settings(retest: Retest) -> dict[str, Any]:
    return retest.models(retest.structures[0])[0].metadata["Settings"]


class _VisitReader:
    """Reads one visit's maps onto the common grids, in the group's units."""

    def __init__(self, retest: Retest, visit: Visit, grids: Mapping[str, Grid], output: Path) -> None:
        self._retest = retest
        self._visit = visit
        self._grids = grids
        self._output = output
        self._files = []
        for _, structures in files_of(grids):
            model = visit.part.models["classical"][structures[0]]
            self._files.append((model, model.grid(), structures))

    def has_files(self, contrast: str) -> bool:
        return all(
            self._visit.path(model, grid, self._output, method, name, statistic).exists()
            for name in self._retest.recipe(self._visit, contrast) or ()
            for model, grid, _ in self._files
            for method in self._retest.methods
            for statistic in ("effect", "active")
        )

    def read(self, contrast: str) -> Maps:
        recipe = self._retest.recipe(self._visit, contrast) or {}
        conditions = self._visit.contrasts[contrast].regressors
        same_hypothesis = self._visit.part.example.tested_as(conditions, self._retest.scaling)
        maps = {}
        for method in self._retest.methods:
            terms = [weight * self._read(method, name, "effect") for name, weight in recipe.items()]
            active = self._read(method, contrast, "active")
            # An active map of another hypothesis has no overlap to measure.
            maps[method] = {"effect": np.sum(terms, axis=0), "active": active if same_hypothesis else np.nan * active}
        return maps

    def _read(self, method: str, contrast: str, statistic: str) -> Array:
        parts = []
        for model, grid, structures in self._files:
            image = read_on(self._visit.path(model, grid, self._output, method, contrast, statistic), grid)
            for name in structures:
                values = np.where(grid.covered(name), image.on_mesh(name).T, np.nan)
                if name not in HEMISPHERES:
                    values = onto(values, grid.lattice(name), self._grids[name].lattice(name))
                parts.append(values)
        return np.hstack(parts)


def _compare(method: str, first: Maps, second: Maps, thresholds: Sequence[float]) -> Iterator[tuple[Key, float]]:
    """Score a method's maps. The second visit's classical effect is the reference: it is noisy, but favours none."""
    error, correlation = agreement(first[method]["effect"][0], second["classical"]["effect"][0])
    yield ("mse", None), error
    yield ("correlation", None), correlation
    # The Ising model has one active map, which asks for any effect at all.
    tested = [0.0] if method == "ising" else thresholds
    for threshold, *maps in zip(tested, first[method]["active"], second[method]["active"], strict=True):
        yield ("dice", threshold), dice(*maps)


def _method_fields(retest: Retest, method: str) -> dict[str, Any]:
    """Say how the participants' maps of this method were made."""
    settings = _participant_settings(retest)
    if method == "spde":
        return {"Prior": settings.get("prior", "stationary")}
    return {"SmoothingFWHM": settings["classical-smoothing"]} if method == "classical" else {}


def _write_icc(
    retest: Retest, measured: Mapping[str, _ContrastReliability], grids: Mapping[str, Grid], output: Path
) -> list[Path]:
    label_of = labels(measured)

    def describe(contrast: str, method: str, file_entities: Entities, structures: list[str]) -> MapSet:
        name = f"{stem(retest.entities | file_entities)}_desc-{method}_contrast-{label_of[contrast]}"
        sidecar = {"Contrast": contrast, "Visits": retest.kind, "Subjects": measured[contrast].subjects}
        return MapSet(output / "group" / name, method, contrast, sidecar | _method_fields(retest, method))

    ends = np.cumsum([grid.sizes[name] for name, grid in grids.items()])
    writer = MapWriter(grids, InferenceSettings(), "")
    for contrast, reliability in measured.items():
        for method, components in reliability.components.items():
            parts = np.split(components.icc(), ends[:-1])
            maps = {name: {"icc": part} for name, part in zip(grids, parts, strict=True)}
            writer.write(partial(describe, contrast, method), maps)
    return writer.written


def _write_tables(retest: Retest, measured: Mapping[str, _ContrastReliability], output: Path) -> list[Path]:
    summary_rows = []
    subject_rows = []
    for contrast, reliability in measured.items():
        count = len(reliability.subjects)
        by_method = reliability.components.values()
        weights = np.abs(reliability.components["classical"].mean)
        summary_rows.append([contrast, "i2c2", np.nan, count, *(components.i2c2(weights) for components in by_method)])
        summary_rows.append([contrast, "icc-fair", np.nan, count, *map(_fair_share, by_method)])
        for (measure, threshold), by_subject in reliability.scores.items():
            start = [contrast, measure, np.nan if threshold is None else threshold]
            scores = [[values.get(method, np.nan) for method in retest.methods] for values in by_subject.values()]
            subject_rows += [[*start, subject, *row] for subject, row in zip(by_subject, scores, strict=True)]
            summary_rows.append([*start, count, *map(_mean, np.transpose(scores))])
    models = dict.fromkeys(model.path for name in retest.structures for model in retest.models(name))
    sidecar = {
        "Entities": retest.entities,
        "Visits": retest.kind,
        "Methods": retest.methods,
        "Structures": retest.structures,
        "Contrasts": labels(measured),
        "measure": {"Description": "Subjects' values are averaged where they are not n/a.", "Levels": MEASURES},
        "Sources": [f"bids::{path.relative_to(output).as_posix()}" for path in models],
        "GeneratedBy": GENERATED_BY,
    }
    written = []
    for desc, column, rows in (("summary", "subjects", summary_rows), ("subjects", "participant_id", subject_rows)):
        path = output / "group" / f"{stem(retest.entities)}_desc-{desc}_reliability.tsv"
        write_table(path, ["contrast", "measure", "threshold", column, *retest.methods], rows)
        write_json(path.with_suffix(".json"), sidecar)
        written += [path, path.with_suffix(".json")]
    return written


def _fair_share(components: VarianceComponents) -> float:
    icc = components.icc()
    return _mean(np.where(np.isnan(icc), np.nan, icc >= FAIR_ICC))


def _mean(values: Array) -> float:
    """Average the values that are not NaN."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan
