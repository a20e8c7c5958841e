"""Listing a dataset's files with pybids, one subject at a time."""

import hashlib
import logging
import os
import re
import shutil
import uuid
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from bids import BIDSLayout, BIDSLayoutIndexer

from bids_bayesglm.errors import BayesGLMError, DataError, MissingInputError, OutputError, listing, suggest
from bids_bayesglm.files.access import read_json
from bids_bayesglm.files.names import ENTITY_ORDER, INDEX_ENTITIES, BidsFile, comparable, is_label
from bids_bayesglm.inputs.dcan import with_aliases

logger = logging.getLogger(__name__)

APP_NAME = "bids-bayesglm"
IMPORTER_NAME = "bids-bayesglm-import"
DATABASE = "layout_index.sqlite"
# pybids only lists the files. With all the entities of BIDS, setting up an index would take most of its time.
LISTING = {"name": "listing", "entities": [{"name": "subject", "pattern": r"[/\\]sub-([a-zA-Z0-9+]+)"}]}
LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "density": "den",
    "resolution": "res",
}
FILTER_KEYS = (*LONG_NAMES, *ENTITY_ORDER, "desc", "suffix", "extension", "datatype")

# Where BIDS puts a subject's files. A copy in any other folder is not part of the dataset.
_PLACE = re.compile(r"/sub-[^/]+/(ses-[^/]+/)?(func/|anat/)?[^./][^/]*$")

# Entity -> accepted values. None accepts files without the entity, and "*" any that have it.
Filters = dict[str, list[str | None]]


class Dataset:
    """A raw or derivative dataset. Only the subjects that are asked for are indexed."""

    def __init__(self, root: Path, database_dir: Path | None = None) -> None:
        self.root = root
        self._database_dir = database_dir

    @cached_property
    def description(self) -> dict[str, Any]:
        """The content of dataset_description.json, which is empty if there is no such file."""
        path = self.root / "dataset_description.json"
        return read_json(path) if os.path.lexists(path) else {}

    def field(self, name: str) -> object:
        """Read a field of the description. A faulty one gives None and a warning: it must not stop the analysis."""
        try:
            return self.description.get(name)
        except BayesGLMError as error:
            logger.warning("%s Its pipeline counts as unnamed.", error)
            return None

    @property
    def pipeline(self) -> str:
        """The name of what made the dataset, in lower case."""
        return str(self._made_by.get("Name", "")).lower()

    @property
    def version(self) -> tuple[int, ...]:
        """The pipeline's version, which is empty if it gives none."""
        numbers = re.findall("[0-9]{1,9}", str(self._made_by.get("Version", "")))
        return tuple(int(number) for number in numbers[:3])

    @property
    def links(self) -> dict[str, str]:
        """The description's DatasetLinks: each linked dataset's name and URL."""
        links = self.field("DatasetLinks")
        return {name: str(url) for name, url in links.items()} if isinstance(links, dict) else {}

    @property
    def _made_by(self) -> dict[str, Any]:
        """The first entry of GeneratedBy, or else the older PipelineDescription."""
        made_by = self.field("GeneratedBy") or [self.field("PipelineDescription")]
        first = made_by[0] if isinstance(made_by, list) else made_by
        return first if isinstance(first, dict) else {}

    def subjects(self) -> list[str]:
        """List the labels of the subjects that have a folder."""
        labels = [path.name.removeprefix("sub-") for path in self.root.glob("sub-*") if path.is_dir()]
        return sorted(label for label in labels if is_label(label))

    def has_runs(self, subject: str) -> bool:
        """Tell whether a subject has a ``func`` folder."""
        folder = self.root / f"sub-{subject}"
        return _holds_func(folder) or any(folder.glob("**/func"))

    def misnamed(self) -> list[Path]:
        """List the folders that hold runs, but are not named as a subject's."""
        subjects = {f"sub-{label}" for label in self.subjects()}
        return [
            path for path in sorted(self.root.glob("[Ss][Uu][Bb]*")) if path.name not in subjects and _holds_func(path)
        ]

    def files(self, subject: str) -> list[BidsFile]:
        """List the files that can apply to a subject: those at the dataset's top level, then the subject's."""
        folder = self.root / f"sub-{subject}"
        indexed = self._index(folder, subject) if folder.is_dir() else []
        files = [BidsFile(Path(path)) for path in sorted(indexed) if _PLACE.search(Path(path).as_posix())]
        return self._top_level + with_aliases(files, lambda: self.pipeline or self.root.name)

    @cached_property
    def _top_level(self) -> list[BidsFile]:
        names = (entry.name for entry in os.scandir(self.root) if entry.name.endswith((".json", ".tsv")))
        return [BidsFile(self.root / name) for name in sorted(names) if not name.startswith(".")]

    def _index(self, folder: Path, subject: str) -> list[str]:
        """List a subject's files with pybids, from a prebuilt or saved index where there is one."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if self._prebuilt is not None:
                # Some versions of pybids end a label at its "+", and so take sub-02+a for sub-02.
                listed = self._prebuilt.get(subject=subject, scope="raw", return_type="filename")
                paths = [path for path in listed if folder.name in Path(path).parts]
                if paths:
                    return paths
            if self._database_dir is None:
                return _layout(folder).get(return_type="filename")
            # A folder's time changes when a file is added or removed, so a saved index is never stale.
            state = [(path, Path(path).stat().st_mtime_ns) for path, _, _ in sorted(os.walk(folder, followlinks=True))]
            digest = hashlib.sha256(ascii(state).encode()).hexdigest()
            saved = self._database_dir / f"{folder.name}_{digest[:16]}"
            if not saved.exists():
                _save_index(folder, saved)
            return _load(saved, folder).get(return_type="filename")

    @cached_property
    def _prebuilt(self) -> Any:
        """The index that ``pybids layout`` made of this dataset, if the database folder holds one."""
        if self._database_dir is None or not (self._database_dir / DATABASE).exists():
            return None
        layout = _load(self._database_dir, self.root)
        return layout if Path(layout.root).resolve() == self.root.resolve() else None


def is_folder(path: Path) -> bool:
    """Tell whether a path is a folder. One that is too long or may not be read is not, where ``Path.is_dir`` raises."""
    return os.path.isdir(path)  # noqa: PTH112


def _holds_func(folder: Path) -> bool:
    # Unlike "**", this follows a session that is a link.
    return is_folder(folder / "func") or any(folder.glob("*/func"))


def subjects_with_runs(raw: Dataset, derivatives: Iterable[Dataset]) -> list[str]:
    """List the subjects that have a ``func`` folder in any dataset, and warn of the folders that are passed over."""
    datasets = {dataset.root: dataset for dataset in (raw, *derivatives)}
    subjects: set[str] = set()
    misnamed = []
    subject_paths = []
    for dataset in datasets.values():
        with_runs = [label for label in dataset.subjects() if dataset.has_runs(label)]
        subjects.update(with_runs)
        misnamed += dataset.misnamed()
        # Anatomical pipelines have many folders without runs, under names of their own.
        if dataset is raw or with_runs:
            subject_paths += sorted(dataset.root.glob("sub-*"))
    if misnamed:
        logger.warning(
            "%s are left out: a subject's folder is named sub-<label>, with only letters, digits and + in the label. "
            "Rename each folder and its files.",
            listing(misnamed),
        )
    folders = [
        path
        for path in subject_paths
        if not path.is_file() and path not in misnamed and path.name.removeprefix("sub-") not in subjects
    ]
    if folders:
        logger.warning("%s have no func folder, or are links to nothing, and are left out.", listing(folders))
    return sorted(subjects)


def _layout(folder: Path, database: Path | None = None) -> Any:
    # Sidecars go through our own reader, which accepts more than pybids does.
    indexer = BIDSLayoutIndexer(index_metadata=False)
    return BIDSLayout(folder, validate=False, config=[LISTING], indexer=indexer, database_path=database)


def _load(database: Path, root: Path) -> Any:
    try:
        return BIDSLayout(root, validate=False, database_path=database)
    except Exception as error:
        raise DataError(f"{database} is not a usable pybids index ({error}). Delete it, and it is rebuilt.") from error


def _save_index(folder: Path, saved: Path) -> None:
    """Index a folder, and save the index atomically. It is no error if another process saves it first."""
    partial = saved.with_name(f".{uuid.uuid4().hex}")
    try:
        partial.mkdir(parents=True)
        _layout(folder, partial).connection_manager.engine.dispose()
        partial.rename(saved)
    except OSError as error:
        if not saved.exists():
            raise OutputError(
                f"{saved.parent} cannot be written: {error.strerror}. Choose another --bids-database-dir."
            ) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def open_raw(root: Path, database_dir: Path | None, *, validate: bool) -> Dataset:
    """Open the raw dataset. With ``validate``, its description must have the fields that BIDS requires."""
    if not root.is_dir():
        raise MissingInputError(f"{root} is not a folder. Give the root of a BIDS dataset.")
    dataset = Dataset(root, database_dir)
    if not validate:
        return dataset
    if not dataset.description:
        raise MissingInputError(
            f"{root} has no dataset_description.json. Give the root of a BIDS dataset, or add --skip-bids-validation."
        )
    for key in ("Name", "BIDSVersion"):
        if key not in dataset.description:
            raise DataError(
                f"{root / 'dataset_description.json'} lacks '{key}'. Add it, or add --skip-bids-validation."
            )
    return dataset


def open_derivatives(raw: Dataset, given: Iterable[Path], database_dir: Path | None) -> list[Dataset]:
    """Open the datasets that may hold preprocessed runs, best first.

    Those given come in the order given. Otherwise fMRIPrep's come first, then the rest by folder
    name, then the dataset itself. This app's own outputs never count.
    """
    given = list(given)
    for path in given:
        if not _roots(path):
            raise MissingInputError(
                f"--derivatives {path} is not a folder with sub-* folders. Give the root of fMRIPrep's output."
            )
    derivatives = []
    for parent in given or [raw.root / "derivatives"]:
        datasets = [Dataset(root, database_dir) for root in _roots(parent)]
        datasets = [dataset for dataset in datasets if dataset.pipeline != APP_NAME]
        datasets.sort(key=lambda dataset: (dataset.pipeline != "fmriprep", dataset.root.parts))
        derivatives += datasets
    if not given:
        derivatives.append(raw)
    return derivatives


def _roots(folder: Path, depth: int = 2) -> list[Path]:
    """Find the folders that hold subjects' folders, at most ``depth`` levels below this one."""
    if not folder.is_dir():
        return []
    if any(path.is_dir() for path in folder.glob("sub-*")):
        return [folder]
    if depth == 0:
        return []
    roots = []
    for path in sorted(folder.iterdir()):
        if not path.name.startswith("."):
            roots += _roots(path, depth - 1)
    return roots


def parse_filters(content: object, source: str) -> Filters:
    """Parse entity filters from JSON, with pybids' long names or the short ones of file names."""
    if not isinstance(content, dict):
        raise DataError(f"{source} must be an object of entities and their values.")
    filters: Filters = {}
    for key, value in content.items():
        if key not in FILTER_KEYS:
            raise DataError(f"{source} filters on '{key}', which is no BIDS entity. {suggest(key, FILTER_KEYS)}")
        values = value if isinstance(value, list) else [value]
        entity = LONG_NAMES.get(key) or key
        labels: list[str | None] = []
        for label in values:
            if isinstance(label, float) and label.is_integer():
                label = int(label)
            if label is None:
                labels.append(None)
            elif isinstance(label, str | int):
                labels.append(str(label).strip().removeprefix(f"{entity}-").lstrip("."))
            else:
                raise DataError(f"{source}: '{key}' must be a label, a number, null, or a list of them.")
        filters[entity] = labels
    return filters


def read_filter_file(path: Path) -> Filters:
    """Read the ``bold`` query of an fMRIPrep filter file, or a plain object of entities."""
    content = read_json(path)
    if not any(isinstance(value, dict) for value in content.values()):
        return parse_filters(content, str(path))
    unused_queries = [key for key in content if key != "bold"]
    if unused_queries:
        logger.warning("%s: only the 'bold' query selects runs; not used: %s.", path, ", ".join(unused_queries))
    return parse_filters(content.get("bold") or {}, str(path))


def only(filters: Filters, *keys: str) -> Filters:
    """Keep the filters on these entities."""
    return {key: values for key, values in filters.items() if key in keys}


def accepts(filters: Filters, entities: Mapping[str, str]) -> bool:
    """Tell whether a file with these entities passes every filter."""
    actual = comparable(entities)
    for key, values in filters.items():
        wanted = values
        if key in INDEX_ENTITIES:
            wanted = [None if value is None else comparable({key: value})[key] for value in set(values)]
        matches_wildcard = key in actual and "*" in wanted
        if actual.get(key) not in wanted and not matches_wildcard:
            return False
    return True
