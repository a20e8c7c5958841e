"""Checking every input of a subject, and deciding what to fit, before any fitting starts."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.errors import DataError, MissingInputError, NoMatchError, listing
from bids_bayesglm.io.confounds import Confounds
from bids_bayesglm.io.discovery import Run, Selection, Source, find_runs
from bids_bayesglm.io.events import has_events, read_events
from bids_bayesglm.io.files import blaming
from bids_bayesglm.io.images import Grid, read_image
from bids_bayesglm.io.index import Dataset
from bids_bayesglm.io.model.description import Model
from bids_bayesglm.io.model.designs import Designs, build_designs
from bids_bayesglm.io.model.regressors import RunTables
from bids_bayesglm.io.names import Entities, acquisition_stem, stem, without
from bids_bayesglm.io.surfaces import Hemisphere, Surface, find_mask, find_surface
from bids_bayesglm.io.timing import read_sidecars, resolve_timing
from bids_bayesglm.settings import AnalysisSettings
from bids_bayesglm.timeseries.preprocessing import unusable

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """What the participant level was asked for."""

    raw: Dataset
    derivatives: Sequence[Dataset]
    selection: Selection
    model: Model
    settings: AnalysisSettings
    surfaces: tuple[Path, ...] = ()
    masks: tuple[Path, ...] = ()


@dataclass(frozen=True, eq=False)
class StructurePlan:
    """A hemisphere: the image that holds it in each run, its surface, and its mask."""

    name: str
    images: list[Path]
    grid: Grid
    surface: Surface
    mask: Array
    mask_paths: list[Path]


@dataclass(frozen=True, eq=False)
class RunPlan:
    entities: Entities
    tables: list[Path]
    repetition_time: float
    start_time: float


@dataclass(frozen=True, eq=False)
class Unit:
    """The runs that share hyperparameters and are averaged: those that differ only in ``run`` and ``dir``."""

    entities: Entities
    runs: list[RunPlan]
    structures: list[StructurePlan]
    designs: Designs

    @property
    def paths(self) -> list[Path]:
        """The images, surfaces and masks."""
        return [path for each in self.structures for path in (*each.images, *each.surface.paths, *each.mask_paths)]

    @property
    def label(self) -> str:
        return acquisition_stem(self.entities)


def plan_subject(subject: str, request: Request) -> list[Unit]:
    runs, sources = find_runs(subject, request.raw, request.derivatives, request.selection)
    groups: dict[str, list[Run]] = defaultdict(list)
    averaged = ("run", "dir", "ses") if request.model.pools_sessions else ("run", "dir")
    for run in _with_events(runs, request):
        groups[stem(without(run.entities, *averaged))].append(run)
    units = [_plan_unit(without(group[0].entities, *averaged), group, sources, request) for group in groups.values()]
    if any(node.level in ("Session", "Subject") for node in request.model.nodes):
        kinds = {(unit.entities.get("ses"), unit.entities["task"]) for unit in units}
        if len(kinds) < len(units) or len({task for _, task in kinds}) > 1:
            logger.warning(
                "%s: runs of different tasks or acquisitions are never averaged; %s stay apart.",
                request.model.path,
                listing(unit.label for unit in units),
            )
    _report_unmet(units, drop=request.model.settings.drop_missing)
    return units


def _with_events(runs: list[Run], request: Request) -> list[Run]:
    """Leave out a task with no events at all, such as rest, unless it was asked for."""
    if not request.model.run.convolutions:
        return runs  # A model of confounds alone needs no events, and any other names what it lacks.
    asked = {task for filters in request.selection.filters for task in filters.get("task", [])}
    lacking = [run for run in runs if not has_events(run.events())]
    usable = {run.entities["task"] for run in runs if run not in lacking}
    for run in lacking:
        if (task := run.entities["task"]) in usable | asked or not usable:
            name = acquisition_stem(run.entities)
            problem = (
                f"{run.events()} has no events" if run.events() else f"No {name}_events.tsv was found in {run.raw.root}"
            )
            raise MissingInputError(
                f"{problem}, for {run.images[0].path}. Add the events, or leave the run out with --bids-filter-file."
            )
        logger.info("%s: task '%s' has no events, and is skipped.", run.images[0].path.name, task)
    return [run for run in runs if run not in lacking]


def _plan_unit(entities: Entities, runs: list[Run], sources: list[Source], request: Request) -> Unit:
    if len(runs) > 1 and "run" not in request.model.run.group_by:
        logger.warning(
            "%s: GroupBy lacks 'run'. Runs are still fitted one by one, and then averaged.",
            request.model.where(request.model.run),
        )
    checked = [_check_run(run, request) for run in runs]
    designs = build_designs(request.model, [each for each, _ in checked], request.settings.noise.ar_order)
    runs = [runs[index] for index in designs.runs]
    tables, found = zip(*(checked[index] for index in designs.runs), strict=True)
    for run, own in zip(runs, found, strict=True):
        if own.keys() != found[0].keys():
            raise DataError(
                f"{run.images[0].path} has the hemispheres {listing(own)}, but {runs[0].images[0].path} has "
                f"{listing(found[0])}. Restore the missing file, or choose one with --structures."
            )
    structures = [
        _plan_structure(name, [each[name] for each in found], runs[0], sources, request, len(found[0]) == 1)
        for name in sorted(found[0])
    ]
    plans = [
        RunPlan(
            run.entities,
            [path for path in (run.events(), own.confounds.path) if path],
            own.timing.repetition_time,
            own.timing.start_time,
        )
        for run, own in zip(runs, tables, strict=True)
    ]
    return Unit(entities, plans, structures, designs)


def _check_run(run: Run, request: Request) -> tuple[RunTables, dict[str, tuple[Path, Grid]]]:
    """Read a run whole. Returns its tables, and the file and grid of each structure to analyse."""
    images = [read_image(file.path) for file in run.images]
    first, wanted = images[0], request.selection.structures
    volumes = first.data.shape[1]
    for image in images:
        if image.data.shape[1] != volumes or volumes < 2:
            raise DataError(
                f"{first.path} has {volumes} volumes and {image.path} has {image.data.shape[1]}. "
                "Give whole time series of one run."
            )
    own, raw = map(read_sidecars, run.sidecars())
    timing = resolve_timing(first.path, volumes, first.header_step, own, raw)
    path = run.events()
    events = read_events(path, timing) if path else None
    confounds = Confounds(run.confounds(), first.path, volumes)
    holders = {name: image for image in images for name in image.grid.sizes if not wanted or name in wanted}
    if lacking := [name for name in wanted if name not in holders]:
        raise NoMatchError(f"{first.path} has no {lacking[0]} hemisphere. Leave it out of --structures.")
    keep = confounds.kept_volumes(request.model.settings.dummy_scans, request.model.settings.fd_thresh)
    for name, image in holders.items() if keep.sum() > 1 else ():
        with blaming(image.path):
            unusable(image.on_mesh(name), keep, image.grid.covered(name), request.settings.preprocess.scaling)
    if first.grid.axis is not None and first.grid.axis.volume_mask.any():
        logger.info("%s: subcortical voxels are not analysed, and hold NaN in the maps.", first.path.name)
    tables = RunTables(first.path, run.entities["task"], timing, events, confounds)
    return tables, {name: (image.path, image.grid) for name, image in holders.items()}


def _plan_structure(
    name: str, files: list[tuple[Path, Grid]], run: Run, sources: list[Source], request: Request, only: bool
) -> StructurePlan:
    first, grid = files[0]
    for path, other in files:
        if other.sizes[name] != grid.sizes[name]:
            raise DataError(
                f"{path} has {other.sizes[name]} vertices, but {first} has {grid.sizes[name]}. "
                "Preprocess the runs to one mesh."
            )
    data = Hemisphere(name, grid.sizes[name], first, only)
    surface = find_surface(data, run, sources, request.surfaces)
    mask, mask_paths = find_mask(data, run, request.masks)
    logger.info("%s: the %s surface is %s, %s.", first.name, name, surface.origin, surface.paths[0].name)
    covered = np.all([other.covered(name) for _, other in files], axis=0)
    return StructurePlan(name, [path for path, _ in files], grid, surface, mask & covered, mask_paths)


def _report_unmet(units: Sequence[Unit], *, drop: bool) -> None:
    """A contrast or condition may belong to one task or session of several, but not to none."""
    for unit in units:
        for name, problem in unit.designs.unmet.items():
            if not drop and all(name in other.designs.unmet for other in units):
                raise DataError(f"{problem} To go on without it, add --drop-missing.")
            logger.warning("%s It is left out for %s.", problem, unit.label)
