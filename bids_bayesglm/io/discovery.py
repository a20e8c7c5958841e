"""Finding a subject's preprocessed runs, and the files that belong to each."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_bayesglm.errors import DataError, MissingInputError, NoMatchError, listing
from bids_bayesglm.io.index import Dataset, Filters, accepts
from bids_bayesglm.io.names import HEMISPHERES, BidsFile, Entities, comparable, stem, without

logger = logging.getLogger(__name__)

CIFTI, GIFTI = "dtseries.nii", "func.gii"
SPATIAL_ENTITIES = ("hemi", "space", "cohort", "res", "den", "desc")
RAW_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
FMRIPREP_COMMAND = "fmriprep BIDS_DIR BIDS_DIR/derivatives/fmriprep participant --cifti-output 91k"


@dataclass(frozen=True)
class Source:
    """One subject's files in one dataset."""

    root: Path
    files: list[BidsFile]

    def inherited(
        self, suffixes: Sequence[str], extension: str, entities: Entities, ignoring: Sequence[str] = ()
    ) -> list[BidsFile]:
        """The files that apply to these entities, from the most general to the most specific."""
        found = [
            file
            for file in self.files
            if file.suffix in suffixes and file.extension == extension and file.applies_to(entities, ignoring)
        ]
        return sorted(found, key=lambda file: (len(file.path.parts), len(file.entities)))


@dataclass(frozen=True)
class Run:
    """A run's images (one CIFTI, or a GIFTI for each hemisphere), and the sources of its other files."""

    images: list[BidsFile]
    source: Source
    raw: Source

    @property
    def entities(self) -> Entities:
        return without(self.images[0].entities, "hemi", "desc")

    def events(self) -> Path | None:
        """The most specific events file, in the raw dataset or else beside the images."""
        for source in (self.raw, self.source):
            if found := source.inherited(["events"], "tsv", self.entities):
                return _most_specific(found)
        return None

    def confounds(self) -> Path | None:
        found = self.source.inherited(["timeseries", "regressors"], "tsv", {**self.entities, "desc": "confounds"})
        found = [file for file in found if file.entities.get("desc") == "confounds"]
        current = [file for file in found if file.suffix == "timeseries"]
        return _most_specific(current or found) if found else None

    def sidecars(self) -> tuple[list[Path], list[Path]]:
        """The JSON files of the derivative and of the raw run, each from general to specific."""
        image = self.images[0]
        own = [f for ext in ("dtseries.json", "json") for f in self.source.inherited(["bold", ""], ext, image.entities)]
        # fMRIPrep combines echoes, whose timing is the same.
        ignoring = [key for key in ("echo", "part") if key not in self.entities]
        raw = self.raw.inherited(["bold"], "json", self.entities, ignoring) if self.raw.root != self.source.root else []
        return [file.path for file in own if file.entities or file.suffix], [file.path for file in raw]


@dataclass(frozen=True)
class Selection:
    """Which runs to analyse. A run must pass every one of the ``filters``."""

    filters: tuple[Filters, ...] = ()
    space: str | None = None
    structures: tuple[str, ...] = ()

    def accepts_space(self, entities: Entities) -> bool:
        return self.space in (None, entities.get("space"), f"{entities.get('space')}:den-{entities.get('den')}")


def find_runs(
    subject: str, raw: Dataset, derivatives: Sequence[Dataset], selection: Selection
) -> tuple[list[Run], list[Source]]:
    """A subject's runs, each once, and the subject's files in each derivative dataset."""
    raw_source = Source(raw.root, raw.files(subject))
    sources = [raw_source if each is raw else Source(each.root, each.files(subject)) for each in derivatives]
    images = [(source, file) for source in sources for file in source.files if _is_surface_series(file, subject)]
    if not images:
        raise MissingInputError(_nothing_preprocessed(subject, sources))
    chosen = [(source, file) for source, file in images if _selected(file, selection)]
    if not chosen:
        have = sorted({stem(without(file.entities, "sub", "run", "desc")) for _, file in images})
        raise NoMatchError(f"No run of sub-{subject} passes the filters. It has {listing(have)}.")
    tasks: dict[str, list[tuple[Source, BidsFile]]] = defaultdict(list)
    for source, file in chosen:
        tasks[file.entities["task"]].append((source, file))
    runs = [run for task in sorted(tasks) for run in _one_of_each(_best_space(tasks[task]), raw_source)]
    _warn_of_unprocessed(raw_source, [file for _, file in chosen], selection)
    return runs, sources


def _warn_of_unprocessed(raw: Source, found: Sequence[BidsFile], selection: Selection) -> None:
    """Raw runs that the filters select, but that have no surface data."""
    have = {stem(comparable(without(file.entities, *SPATIAL_ENTITIES, "echo", "part"))) for file in found}
    filters = [{key: values for key, values in each.items() if key in RAW_ENTITIES} for each in selection.filters]
    runs = [
        without(file.entities, "echo", "part")
        for file in raw.files
        if file.suffix == "bold" and file.extension.startswith("nii")
    ]
    selected = [each for each in runs if set(each) <= set(RAW_ENTITIES) and all(accepts(own, each) for own in filters)]
    if lacking := sorted({stem(each) for each in selected if stem(comparable(each)) not in have}):
        logger.warning("The raw runs %s have no preprocessed surface data, and are left out.", listing(lacking))


def _is_surface_series(file: BidsFile, subject: str) -> bool:
    # Before version 20.1, fMRIPrep's GIFTI names had no suffix.
    named = file.extension == CIFTI or (file.extension == GIFTI and file.entities.get("hemi") in HEMISPHERES.values())
    return named and file.suffix in ("bold", "") and "task" in file.entities and file.entities.get("sub") == subject


def _selected(file: BidsFile, selection: Selection) -> bool:
    entities = {**file.entities, "suffix": "bold", "extension": file.extension, "datatype": "func"}
    if not any("desc" in filters for filters in selection.filters) and entities.get("desc", "preproc") != "preproc":
        return False
    if selection.structures and entities.get("hemi") not in (
        None,
        *(HEMISPHERES[name] for name in selection.structures),
    ):
        return False
    return selection.accepts_space(entities) and all(accepts(filters, entities) for filters in selection.filters)


def _best_space(images: list[tuple[Source, BidsFile]]) -> list[tuple[Source, BidsFile]]:
    """CIFTI before GIFTI, standard meshes before native ones, and then the first found."""

    def kind(file: BidsFile) -> tuple[str, ...]:
        return (file.extension, *(file.entities.get(key, "") for key in ("space", "den", "res")))

    def rank(file: BidsFile) -> tuple[bool, ...]:
        return (file.extension != CIFTI, file.entities.get("space") == "fsnative", file.entities.get("den") == "170k")

    best = min((file for _, file in images), key=rank)
    kept = [(source, file) for source, file in images if kind(file) == kind(best)]
    name = f"sub-{best.entities['sub']} task-{best.entities['task']}"
    logger.info(
        "%s: using %s data in %s.",
        name,
        "CIFTI" if best.extension == CIFTI else "GIFTI",
        f"space {best.entities.get('space', 'unnamed')}",
    )
    if lost := {_acquisition(file) for _, file in images} - {_acquisition(file) for _, file in kept}:
        logger.warning(
            "%s: %s exist only in another space or format, and are left out. See --space.", name, listing(sorted(lost))
        )
    return kept


def _acquisition(file: BidsFile) -> str:
    return stem(comparable(without(file.entities, *SPATIAL_ENTITIES)))


def _one_of_each(images: list[tuple[Source, BidsFile]], raw: Source) -> list[Run]:
    """Each acquisition from the first dataset that has it."""
    runs: dict[str, Run] = {}
    for source, file in images:
        run = runs.setdefault(_acquisition(file), Run([], source, raw))
        if run.source is not source:
            logger.info("%s is in %s too; using that one, not %s.", file.path.name, run.source.root, source.root)
        elif twins := [other for other in run.images if other.entities.get("hemi") == file.entities.get("hemi")]:
            raise DataError(
                f"{twins[0].path} and {file.path} are the same run. Remove one, or choose with --bids-filter-file."
            )
        else:
            run.images.append(file)

    def order(run: Run) -> tuple[str, str, str]:
        entities = run.entities
        return (stem(without(entities, "run", "dir")), entities.get("run", "").zfill(9), entities.get("dir", ""))

    return sorted(runs.values(), key=order)


def _most_specific(files: list[BidsFile]) -> Path:
    best = files[-1]
    for other in files[:-1]:
        if (len(other.path.parts), len(other.entities)) == (len(best.path.parts), len(best.entities)):
            raise DataError(f"{other.path} and {best.path} apply equally to one run. Remove or rename one.")
    return best.path


def _nothing_preprocessed(subject: str, sources: Sequence[Source]) -> str:
    volumes = any(file.suffix == "bold" and file.entities.get("desc") == "preproc" for s in sources for file in s.files)
    found = "only volumes, which this version does not analyse" if volumes else "no preprocessed runs"
    return (
        f"sub-{subject} has {found}: no *_bold.dtseries.nii or *_hemi-*_bold.func.gii in "
        f"{listing(source.root for source in sources)}. Point --derivatives at them, or make them with: "
        f"{FMRIPREP_COMMAND}"
    )
