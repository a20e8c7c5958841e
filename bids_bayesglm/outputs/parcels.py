"""Tables of parcels: their columns, rows and sidecars."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.errors import DataError
from bids_bayesglm.files.access import read_json, require, write_json
from bids_bayesglm.files.tables import write_table
from bids_bayesglm.inference.parcels import CONFIDENCE, correction_of
from bids_bayesglm.outputs.derivatives import GENERATED_BY
from bids_bayesglm.outputs.sidecars import CORRECTIONS
from bids_bayesglm.settings import InferenceSettings
from bids_bayesglm.spatial.atlas import Atlas

DESCRIPTIONS = {
    "participant_id": "The subject, as in participants.tsv.",
    "session_id": "The subject's visit, in a model of all visits.",
    "contrast": "The contrast's name.",
    "parcel": "The parcel's name in --parcellation. Namesakes get their structure or label in brackets.",
    "locations": "The number of its vertices or voxels that were analysed; for a group, in any subject.",
    "effect": "The estimate of the mean effect over those vertices or voxels.",
    "se": "The effect's standard error.",
    "t": "The effect over its standard error.",
    "p": "The uncorrected p value, on Direction's side. An F test has no side.",
    "pcorrected": "The p value, corrected across the Family. It is never below p.",
    "lower": f"The lower end of the effect's {CONFIDENCE:.0%} confidence interval, two-sided and uncorrected.",
    "upper": "Its upper end.",
    "dof": "The degrees of freedom of t, or of the denominator of F.",
    "F": "For an F test, the statistic of all its rows together.",
    "structure": "The structures that the parcel reaches, separated by commas.",
    "label": "The parcel's number in the parcellation's file.",
    "term": "The term of the group's design.",
    "subjects": "The number of subjects with data in the parcel; in a model of all visits, of visits.",
}
PARTICIPANT_COLUMNS = (
    "contrast",
    "parcel",
    "locations",
    "effect",
    "se",
    "t",
    "p",
    "pcorrected",
    "lower",
    "upper",
    "dof",
    "F",
    "structure",
    "label",
)
GROUP_COLUMNS = (*PARTICIPANT_COLUMNS, "term", "subjects")
SUBJECT_COLUMNS = ("participant_id", "contrast", "parcel", "locations", "effect", "se", "structure", "label")
TEXT_COLUMNS = ("participant_id", "session_id", "contrast", "parcel", "structure", "term")
WITH_UNITS = ("effect", "se", "lower", "upper")
FAMILY = "One contrast, or one term of it, over the parcels of all structures together."

Row = dict[str, Any]


def rows_of(atlas: Atlas, chosen: Array, columns: Mapping[str, Array], test: str, **shared: str) -> list[Row]:
    """Make a row for each of the ``chosen`` parcels (P,), from ``columns`` (P,) and the cells that all rows share.

    A contrast whose ``test`` is ``pass`` has only its estimate.
    """
    left_out = ("t", "p", "pcorrected") if test == "pass" else ()
    cells = {name: values[chosen].tolist() for name, values in columns.items() if name not in left_out}
    rows = []
    for index, parcel in enumerate(compress(atlas.parcels, chosen)):
        row = {"parcel": parcel.name, "label": parcel.label, "structure": ",".join(parcel.structures), **shared}
        rows.append(row | {name: values[index] for name, values in cells.items()})
    return rows


def parcel_fields(atlas: Atlas, own: Array, sizes: Array) -> dict[str, list[str]]:
    """Name the parcels of a file, which the mask ``own`` (P,) marks: those with data, and those without."""
    return {
        "Parcels": [parcel.name for parcel in compress(atlas.parcels, own & (sizes > 0))],
        "EmptyParcels": [parcel.name for parcel in compress(atlas.parcels, own & (sizes == 0))],
    }


def inference_fields(settings: InferenceSettings, family_size: int) -> dict[str, Any]:
    """Return what a table's sidecar says about its tests and their correction."""
    correction = correction_of(settings)
    error_rate, description = CORRECTIONS[correction]
    fields = {
        "Direction": settings.direction,
        "Alpha": settings.alpha,
        "Correction": correction,
        "CorrectionDescription": description,
        "FCorrection": correction_of(settings, "F"),
        "ErrorRate": error_rate,
        "Family": FAMILY,
        "FamilySize": family_size,
    }
    if correction == "permutation":
        fields["Permutations"] = settings.n_permutations
    return fields


def write_parcels(
    path: Path, columns: Sequence[str], rows: Iterable[Row], sidecar: Mapping[str, Any], units: str
) -> list[Path]:
    """Write a table and its sidecar, and return their paths. What a row lacks is written as n/a."""
    described = {}
    for name in columns:
        described[name] = {"Description": DESCRIPTIONS[name]}
        if name in WITH_UNITS:
            described[name]["Units"] = units
    write_json(path.with_suffix(".json"), {**described, **sidecar, "GeneratedBy": GENERATED_BY})
    lines = []
    for row in rows:
        lines.append([row.get(name, np.nan) for name in columns])
    write_table(path, columns, lines)
    return [path, path.with_suffix(".json")]


def read_parcels(path: Path) -> tuple[list[Row], dict[str, Any]]:
    """Read a table's rows, with numbers as floats and names as they were given, and its sidecar."""
    sidecar = read_json(path.with_suffix(".json"))
    require(path)
    try:
        return _read_rows(path, sidecar), sidecar
    except (ValueError, KeyError, csv.Error) as error:
        raise DataError(
            f"{path} or its sidecar was changed after it was written ({str(error)[:80]}). Run its analysis again."
        ) from error


def _read_rows(path: Path, sidecar: Mapping[str, Any]) -> list[Row]:
    terms = [term for contrast in sidecar["Contrasts"].values() for term in contrast.get("Terms", ())]
    names = {*sidecar["Parcels"], *sidecar["Contrasts"], *terms}
    # Undo the quote that keeps a spreadsheet from running a name.
    unquoted = {f"'{name}": name for name in names if f"'{name}" not in names}

    def value(column: str, cell: str) -> str | float:
        return unquoted.get(cell, cell) if column in TEXT_COLUMNS else float(cell.replace("n/a", "nan"))

    text = path.read_bytes().decode("utf-8-sig")
    header, *lines = csv.reader(io.StringIO(text, newline=""), delimiter="\t")
    for column in DESCRIPTIONS:
        if column in sidecar and column not in header:
            raise ValueError(f"it has no column '{column}'")
    rows = []
    for line in lines:
        if line:
            rows.append({column: value(column, cell) for column, cell in zip(header, line, strict=True)})
    return rows
