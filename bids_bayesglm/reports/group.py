"""The group's page: one section for each task and session, and one for each task's reliability."""

import csv
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_bayesglm.design.contrasts import CONJUNCTION
from bids_bayesglm.errors import DataError, MissingInputError
from bids_bayesglm.files.access import read_json
from bids_bayesglm.files.names import HEMISPHERES, BidsFile, stem, without
from bids_bayesglm.outputs.statistics import GROUP_F
from bids_bayesglm.reports import fits, group_checks, methods, parcels
from bids_bayesglm.reports.brains import Brain
from bids_bayesglm.reports.group_brains import brain_of_subjects, first_level_surfaces, subject_models
from bids_bayesglm.reports.maps import Comparison, Exhibit, Written, compare, icc_panel
from bids_bayesglm.reports.sections import (
    NO_SURFACE,
    WEAKEST,
    PageTable,
    Section,
    Topic,
    describe_structures,
    describe_weights,
    map_facts,
    method_facts,
    unreadable,
)

# The model to report comes first, with the classical one beside it. Any other method follows these, by its name.
ORDER = ("twolevel", "classical", "stmm", "joint")
SUBJECTS_SHOWN = 3
MEASURES = {
    "i2c2": "Weighted I2C2",
    "icc-fair": "Share with ICC ≥ 0.4",
    "mse": "Mean squared error",
    "correlation": "Correlation",
    "dice": "Dice",
}

# A contrast's model.json files, by method, each with the path of its maps up to the term.
Analysis = dict[str, list[tuple[Path, dict[str, Any]]]]


def sections(output: Path) -> list[Section]:
    """Make the sections of the group's page. Everything in the folder is shown, since later commands add methods."""
    folder = output / "group"
    page: list[Section] = []
    # By the section's title, and then by contrast.
    cohorts: dict[str, dict[str, Analysis]] = defaultdict(dict)
    for path in sorted(folder.rglob("[!.]*_model.json")):
        title = cohort_title(folder, path)
        with unreadable(path.name, page):
            model = read_json(path)
            if "Terms" not in model:
                raise DataError("it was written before there were reports. Run its group analysis again.")
            prefix = Path(str(path).removesuffix("_model.json"))
            analysis = cohorts[title].setdefault(model["Contrast"], {})
            analysis.setdefault(model["Method"], []).append((prefix, model))
    for title, by_contrast in cohorts.items():
        analyses = []
        files = []
        for analysis in by_contrast.values():
            ordered = {method: analysis[method] for method in _in_order(analysis)}
            analyses.append(ordered)
            files += [file for method_files in ordered.values() for file in method_files]
        with unreadable(title, page):
            page.append(parcels.add_to_group(_section(output, title, analyses), output, files))
    for path in sorted(folder.glob("[!.]*_desc-summary_reliability.tsv")):
        with unreadable(path.name, page):
            page.append(_reliability(output, path))
    return page


def cohort_title(folder: Path, path: Path) -> str:
    """Name the cohort of a ``model.json`` in the group's folder."""
    cohort = stem(without(BidsFile(path).entities, "hemi", "desc", "contrast"))
    return " ".join([*path.relative_to(folder).parent.parts, cohort]).strip() or "The group"


def _rank(method: str) -> tuple[int, str]:
    """Give a method's place on the page, as a key for sorting."""
    return ORDER.index(method) if method in ORDER else len(ORDER), method


def _in_order(names: Iterable[str]) -> list[str]:
    """Sort methods as the page shows them."""
    return sorted(set(names), key=_rank)


def _models(analysis: Analysis) -> list[dict[str, Any]]:
    return [model for files in analysis.values() for _, model in files]


def _section(output: Path, title: str, analyses: Sequence[Analysis]) -> Section:
    """Make the section of one cohort, which has an analysis for each contrast."""
    models = [model for analysis in analyses for model in _models(analysis)]
    warnings = [text for model in models for text in model["Warnings"]]
    comparisons = _compare_all(output, analyses, warnings)
    exhibits = [comparison.exhibit for comparison in comparisons if comparison.exhibit]
    by_method = defaultdict(list)
    for model in models:
        by_method[model["Method"]].append(model)
    method_names = []
    for method in _in_order(by_method):
        method_names += [exhibit.described[method].name for exhibit in exhibits if method in exhibit.methods]
    structures = dict.fromkeys(name for model in models for name in model["Structures"])
    facts = {
        "Subjects": str(len({subject for model in models for subject in model["Subjects"]})),
        "Structures": describe_structures(list(structures)),
        "Methods": "; ".join(dict.fromkeys(method_names)),
        **map_facts(comparisons),
        **method_facts(exhibits),
    }
    topics = [group_checks.design_topic(models), *group_checks.dependence_topics(models)]
    standings = _with_standings(analyses)
    if standings:
        warnings += group_checks.outlier_warnings(standings)
        topics.append(group_checks.outlier_topic(standings, SUBJECTS_SHOWN))
    sources = subject_models(output, models)
    if sources:
        try:
            topics.append(group_checks.motion_topic(output, sources))
        except MissingInputError as error:
            # The group's maps need only the subjects' saved models, which may have been moved here alone.
            warnings.append(f"The subjects' motion and noise are not shown: {error}")
    topics += fits.group_fits({method: _fitted(method_models) for method, method_models in by_method.items()})
    return Section(title, facts, warnings, topics, comparisons, _paragraph(models))


def _fitted(models: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Leave out the conjunctions, whose fits are their parts'."""
    return [model for model in models if model["Test"] != CONJUNCTION]


def _compare_all(output: Path, analyses: Sequence[Analysis], warnings: list[str]) -> list[Comparison]:
    """Compare the methods for each contrast and term. Methods that analysed different things are shown apart."""
    comparisons: list[Comparison] = []
    brains: dict[str, Brain] = {}
    # A contrast of several conditions comes before the conditions.
    for analysis in sorted(analyses, key=lambda analysis: len(_models(analysis)[0]["Weights"]) == 1):
        by_basis: dict[str, Analysis] = defaultdict(dict)
        for method, files in analysis.items():
            basis = str([_basis(model, "Weights", "Subjects", "Design") for _, model in files])
            by_basis[basis][method] = files
        if len(by_basis) > 1:
            sets = "; ".join(", ".join(comparable) for comparable in by_basis.values())
            warnings.append(
                f"The methods for '{_models(analysis)[0]['Contrast']}' come from commands with different subjects, "
                f"weights or options, and are shown apart: {sets}."
            )
        for basis, comparable in by_basis.items():
            if basis not in brains:
                brains[basis] = _brain(output, comparable)
            comparisons += _compare_terms(comparable, brains[basis], output)
    if not all(brain.drawable for brain in brains.values()):
        warnings.append(NO_SURFACE)
    return comparisons


def _brain(output: Path, analysis: Analysis) -> Brain:
    """Make the brain of an analysis, on the grid of its first method's maps."""
    method, files = next(iter(analysis.items()))
    models = [model for _, model in files]
    structures = [name for model in models for name in model["Structures"]]
    example = Written([prefix for prefix, _ in files]).files("count")
    if not example and models[0]["Terms"]:
        written = _maps_of_term(analysis, next(iter(models[0]["Terms"])))[method]
        example = next((written.files(statistic) for statistic in written.statistics()), [])
    if "FirstLevel" in models[0]:
        return Brain(example, structures, [], first_level_surfaces(output, models[0]))
    return brain_of_subjects(example, structures, subject_models(output, models))


def _paragraph(models: Sequence[Mapping[str, Any]]) -> str:
    """Write the methods. Contrasts that later commands analysed in another way are named, and described apart."""
    commands = by_command(models)
    paragraphs = []
    for alike in commands:
        contrasts = ", ".join(dict.fromkeys(f"'{model['Contrast']}'" for model in alike))
        opening = f"For {contrasts}: " if len(commands) > 1 else ""
        paragraphs.append(opening + methods.group(alike))
    return " ".join(paragraphs)


def by_command(models: Sequence[Mapping[str, Any]]) -> list[list[Mapping[str, Any]]]:
    """Sort a cohort's models into those that one methods text describes, in the order of the page."""
    variants: dict[str, list[Any]] = defaultdict(list)
    commands = defaultdict(list)
    for model in sorted(models, key=lambda model: (_rank(model["Method"]), model["Contrast"])):
        known = variants[model["Method"]]
        variant = model.get("Prior"), model["Settings"], model["FitSettings"]
        if variant not in known:
            known.append(variant)
        # One description serves all structures.
        _, *basis = _basis(model)
        commands[str(basis), known.index(variant)].append(model)
    return list(commands.values())


def _basis(model: Mapping[str, Any], *extra_fields: str) -> list[Any]:
    """List what must be equal for maps to stand side by side, or to share a description."""
    inference = [model["Settings"][name] for name in ("thresholds", "alpha", "direction")]
    fields = [model[key] for key in ("DesignColumns", "ParticipantSettings", *extra_fields)]
    return [list(model["Structures"]), inference, *fields, model.get("BlockColumn"), "Visits" in model]


def _maps_of_term(analysis: Analysis, term: str) -> dict[str, Written]:
    """Return the maps of each method that has a term."""
    by_method = {}
    for method, files in analysis.items():
        _, model = files[0]
        if term in model["Terms"]:
            label = model["Terms"][term]["Label"]
            ending = "" if label is None else f"_term-{label}"
            by_method[method] = Written([Path(f"{prefix}{ending}") for prefix, _ in files])
    return by_method


def _compare_terms(analysis: Analysis, brain: Brain, output: Path) -> Iterator[Comparison]:
    """Compare the methods for each term of one contrast."""
    models = _models(analysis)
    first = models[0]
    terms: dict[str, dict[str, Any]] = {}
    for files in analysis.values():
        _, model = files[0]
        terms |= model["Terms"]
    for term, fields in terms.items():
        title = first["Contrast"]
        if fields["Label"] is not None:
            title += f": {term}"
        tests = (first["Test"], fields["Test"])
        kind = GROUP_F if "F" in tests else "t" if CONJUNCTION in tests else fields["Test"]
        yield compare(title, _detail(first, fields), _maps_of_term(analysis, term), brain, output, kind)


def _detail(model: Mapping[str, Any], term: Mapping[str, Any]) -> str:
    """Say what a term's maps show, from a ``model.json`` and the term's fields in it."""
    visits = f"{len(model['Visits'])} visits of " if "Visits" in model else ""
    weights = describe_weights(model["Weights"], model["Test"])
    subjects = f"in {visits}{len(model['Subjects'])} subjects"
    # The title already names a single condition.
    parts = [subjects if weights == model["Contrast"] else f"{weights}, {subjects}"]
    if "F" in (model["Test"], term["Test"]):
        rows = f" of whether all of these are zero: {describe_weights(term['Rows'])}" if "Rows" in term else ""
        parts.append(f"an F test{rows}")
    elif "Parts" in term:
        parts.append(" & ".join(term["Parts"]))
    elif term["Label"] is not None:
        parts.append("effects are per unit of the term")
    if CONJUNCTION in (model["Test"], term["Test"]):
        parts.append(WEAKEST)
    if "Case" in term:
        sides = [term["Case"], f"{term['Controls']} controls"]
        parts.append(" less ".join(sides[:: term["CaseSign"]]))
    return "; ".join(parts)


def _with_standings(analyses: Sequence[Analysis]) -> list[dict[str, Any]]:
    """Return, of each contrast, the first model that says how each subject stands to the group."""
    models = []
    for analysis in analyses:
        for files in analysis.values():
            _, model = files[0]
            if "SubjectMaps" in model:
                models.append(model)
                break
    return models


def _reliability(output: Path, path: Path) -> Section:
    """Make the section on a task's test-retest reliability, from the table at ``path`` and the maps beside it."""
    sidecar = read_json(path.with_suffix(".json"))
    rows = _reliability_rows(path)
    exhibits = _icc_exhibits(output, path, sidecar)
    panels = [
        icc_panel(f"ICC of {exhibit.title}", exhibit.methods, exhibit.brain)
        for exhibit in exhibits
        if exhibit.brain.drawable
    ]
    method_names = [exhibits[0].described[method].name for method in sidecar["Methods"]]
    table = PageTable("", ["Contrast", "Measure", "Subjects", *method_names], rows)
    text = (
        "A higher I2C2, correlation and Dice, and a lower error, are better. Error and correlation compare the first "
        "visit's map with the second visit's classical map, which is noisy but favours neither method."
    )
    if sidecar["Visits"] == "runs":
        text += (
            " The visits are runs, which share their session and parts of their fit, so all measures are optimistic."
        )
    return Section(
        title=f"{stem(sidecar['Entities'])}: reliability",
        facts={"Visits": f"two {sidecar['Visits']} of each subject", **method_facts(exhibits)},
        warnings=[],
        topics=[Topic("Test and retest", text, "", [table], panels)],
        comparisons=[],
        methods=methods.reliability(sidecar["Visits"]),
        others=exhibits,
    )


def _reliability_rows(path: Path) -> list[list[str]]:
    with path.open(encoding="utf-8", newline="") as stream:
        lines = list(csv.reader(stream, delimiter="\t"))[1:]
    rows = []
    for contrast, measure, threshold, subjects, *values in lines:
        name = MEASURES[measure]
        if threshold != "n/a":
            name += f", beyond {threshold}"
        cells = [value if value == "n/a" else f"{float(value):.3g}" for value in values]
        rows.append([contrast, name, subjects, *cells])
    return rows


def _icc_exhibits(output: Path, path: Path, sidecar: Mapping[str, Any]) -> list[Exhibit]:
    """Find each contrast's maps of the intraclass correlation."""
    sources = subject_models(output, [sidecar])
    file_entities = [sidecar["Entities"]]
    if "hemi" in BidsFile(sources[0]).entities:
        file_entities = [sidecar["Entities"] | {"hemi": HEMISPHERES[name]} for name in sidecar["Structures"]]
    starts = [path.with_name(stem(entities)) for entities in file_entities]
    brain = None
    exhibits = []
    for contrast, label in sidecar["Contrasts"].items():
        by_method = {}
        for method in sidecar["Methods"]:
            by_method[method] = Written([Path(f"{start}_desc-{method}_contrast-{label}") for start in starts])
        if brain is None:
            brain = brain_of_subjects(by_method["classical"].files("icc"), sidecar["Structures"], sources)
        exhibits.append(Exhibit(contrast, "test and retest", by_method, brain, "icc"))
    return exhibits
