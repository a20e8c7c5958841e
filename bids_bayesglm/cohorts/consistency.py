"""Checks that a cohort's subjects can be combined: the same settings, structures, meshes and space."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bids_bayesglm.cohorts.saved import SHARED_SETTINGS, UNRECORDED, USUALLY_SHARED, Cohort, Part
from bids_bayesglm.errors import DataError, listing
from bids_bayesglm.files.grids import VOLUME, in_order
from bids_bayesglm.files.names import HEMISPHERES, stem
from bids_bayesglm.files.saved import SavedModel
from bids_bayesglm.inputs.discovery import NATIVE_SPACES, RUN_SPACES
from bids_bayesglm.spatial.lattice import Lattice

logger = logging.getLogger(__name__)

_FIT_AGAIN = "Run the participant level again with the same options, or choose subjects with --participant-label."


def check_same_analysis(first: SavedModel, second: SavedModel) -> None:
    """Refuse two hemispheres of a subject that were fitted in different ways. Different times are fine."""
    first_fields = _fields_and_settings(first)
    second_fields = _fields_and_settings(second)
    for name in ("Runs", "ConditionScales", "Present", "Contrasts", *SHARED_SETTINGS, *USUALLY_SHARED):
        if first_fields.get(name) != second_fields.get(name):
            raise DataError(
                f"{first.path} and {second.path.name} come from analyses with different {name}. "
                "Run this participant again for both hemispheres, or choose one with --structures."
            )


def _fields_and_settings(model: SavedModel) -> dict[str, object]:
    return {"fir-delays": [], **UNRECORDED, **model.metadata, **model.metadata["Settings"]}


def checked_cohort(cohort: Cohort) -> Cohort:
    """Check that the subjects were analysed alike, and return the cohort with the structures that they all have."""
    if differences := _differences(cohort, _hemispheres):
        raise DataError(
            f"{cohort.label}: the subjects have different hemispheres: {differences}. Choose one with --structures."
        )
    if differences := _differences(cohort, _file_format):
        raise DataError(f"{cohort.label}: the subjects' formats differ: {differences}. {_FIT_AGAIN}")
    _check_settings(cohort)
    structures = _shared_structures(cohort)
    if differences := _differences(cohort, partial(describe_meshes, structures=structures)):
        raise DataError(
            f"{cohort.label}: the subjects' meshes differ: {differences}. Analyse all of them in one standard space; "
            "see --space."
        )
    _warn_of_copies(cohort, structures[0])
    return replace(cohort, structures=structures)


def _warn_of_copies(cohort: Cohort, structure: str) -> None:
    """Name the members whose estimates are the same to the last digit, as only those from the same images are."""
    labels_by_content = defaultdict(list)
    for member in cohort.members:
        digest = hashlib.sha256()
        for part in member.parts:
            (effects,) = part.models["classical"][structure].arrays(structure, "effects")
            digest.update(effects.tobytes())
        labels_by_content[digest.digest()].append(member.label)
    copies = [_list_subjects(labels) for labels in labels_by_content.values() if len(labels) > 1]
    if copies:
        logger.warning(
            "%s: these subjects have exactly the same estimates, so their files are copies of one another: %s. "
            "A copy counts as independent evidence, and makes the p values too small. Replace the copies, or leave "
            "them out with --participant-label.",
            cohort.label,
            "; ".join(copies),
        )


def _check_settings(cohort: Cohort) -> None:
    """Refuse differences in the settings that define the effect, and warn of the others."""
    for name in SHARED_SETTINGS:
        if differences := _differences(cohort, partial(Part.setting, name=name)):
            raise DataError(
                f"{cohort.label}: the subjects were analysed with different --{name}: {differences}. {_FIT_AGAIN}"
            )
    for name in USUALLY_SHARED:
        if differences := _differences(cohort, partial(Part.setting, name=name)):
            logger.warning("%s: the subjects were analysed with different --%s: %s.", cohort.label, name, differences)
    if differences := _differences(cohort, _design_source):
        logger.warning("%s: the subjects' designs were described in different ways: %s.", cohort.label, differences)
    elif differences := _differences(cohort, lambda part: part.example.metadata.get("RunModel")):
        logger.warning("%s: the subjects were fitted with different Run nodes: %s.", cohort.label, differences)


def _differences(cohort: Cohort, describe: Callable[[Part], object]) -> str:
    """Say which subjects have which value of a property. The text is empty if they all have the same."""
    subjects_by_value: dict[str, list[str]] = defaultdict(list)
    for member in cohort.members:
        for part in member.parts:
            subjects_by_value[str(describe(part))].append(member.label)
    if len(subjects_by_value) < 2:
        return ""
    return "; ".join(f"{value} for {_list_subjects(subjects)}" for value, subjects in subjects_by_value.items())


def _list_subjects(subjects: Iterable[str]) -> str:
    return listing(f"sub-{subject}" for subject in subjects)


def _hemispheres(part: Part) -> str:
    hemispheres = sorted(HEMISPHERES.keys() & part.models["classical"])
    return " and ".join(hemispheres) or "none"


def _file_format(part: Part) -> str:
    metadata = part.example.metadata
    if "hemi" in metadata["Entities"]:
        return "GIFTI"
    return "NIfTI" if VOLUME in metadata["Structures"] else "CIFTI"


def _design_source(part: Part) -> str:
    return "flags" if part.example.metadata["Settings"].get("model") is None else "a model file"


def _shared_structures(cohort: Cohort) -> list[str]:
    """List the structures that every subject has, and warn of the rest.

    One subject's field of view may miss a subcortical structure, and earlier releases fitted none.
    """
    fitted = [(member.subject, set(part.models["classical"])) for member in cohort.members for part in member.parts]
    in_all = set.intersection(*(structures for _, structures in fitted))
    in_any = set.union(*(structures for _, structures in fitted))
    incomplete = sorted({subject for subject, structures in fitted if structures != in_any})
    if not in_all:
        raise DataError(
            f"{cohort.label}: no structure was analysed in every subject. Check {_list_subjects(incomplete)}."
        )
    if in_all != in_any:
        logger.warning(
            "%s: the group leaves out %s, which not every subject has. To keep them, leave out %s with "
            "--participant-label, or fit those subjects again.",
            cohort.label,
            listing(sorted(in_any - in_all), 4),
            _list_subjects(incomplete),
        )
    return in_order(in_all)


def describe_meshes(part: Part, structures: Sequence[str]) -> str:
    """Describe a session's meshes and voxel grid, in a text that is equal for subjects whose maps correspond."""
    descriptions = [_describe_surface(part, name) for name in structures if name in HEMISPHERES]
    # A file's voxels all lie on one grid, so the last structure stands for them all.
    if structures and structures[-1] not in HEMISPHERES:
        descriptions.append(_describe_voxels(part, structures[-1]))
    return " and ".join(descriptions)


def _describe_surface(part: Part, structure: str) -> str:
    edges, cells = part.models["classical"][structure].arrays(structure, "edges", "cells")
    digest = hashlib.sha256(edges.tobytes() + cells.tobytes()).hexdigest()
    return f"{cells.size} vertices (triangulation {digest[:6]})"


def _describe_voxels(part: Part, structure: str) -> str:
    lattice = part.models["classical"][structure].geometry(structure)
    assert isinstance(lattice, Lattice)
    # Adding zero turns -0 into 0, which would print differently.
    axes = np.round(lattice.affine[:3, :3] / lattice.sides_mm, 2).ravel() + 0.0
    return f"{lattice.describe()} along {axes}"


def check_aligned(cohort: Cohort, *, aligned: bool) -> None:
    """Refuse images in each subject's native space, and warn if they name no space, unless they are ``aligned``.

    Such images can share a grid, but a voxel is then a different place in each brain.
    """
    if aligned:
        return
    space = cohort.entities.get("space")
    if space in (*NATIVE_SPACES, *RUN_SPACES):
        subjects = [member.subject for member in cohort.members]
        raise DataError(
            f"{cohort.label}: the maps of {_list_subjects(subjects)} are in "
            f"space-{space}, which is each subject's own, so their voxels or vertices do not correspond. Fit the "
            "subjects in a "
            "template space, such as MNI152NLin2009cAsym, and choose it with --space. If you aligned the images to "
            "one another yourself, add --assume-aligned."
        )
    if space is None:
        logger.warning(
            "%s: the images name no space. If they are in each subject's own space, they do not correspond. "
            "If they are aligned, --assume-aligned says so.",
            cohort.label,
        )


def check_spaces(cohorts: Sequence[Cohort]) -> None:
    """Refuse cohorts of one task whose subjects differ by space, so that none is silently split in two."""
    first_by_label: dict[str, Cohort] = {}
    for cohort in cohorts:
        first = first_by_label.setdefault(cohort.label, cohort)
        subjects = [member.subject for member in cohort.members]
        first_subjects = [member.subject for member in first.members]
        if subjects != first_subjects:
            raise DataError(
                f"The subjects' meshes differ: {stem(first.entities)} for {_list_subjects(first_subjects)}; "
                f"{stem(cohort.entities)} for {_list_subjects(subjects)}. "
                "Analyse all of them in one space, or choose one with --space."
            )
