"""A participant's page: one section for each set of runs that was analysed together."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_bayesglm.files.access import read_json
from bids_bayesglm.files.names import BidsFile, labels, stem, subject_path, without
from bids_bayesglm.files.saved import SavedModel
from bids_bayesglm.inference.stages import UNCONVERGED_AND_UNUSED, UNCONVERGED_AND_USED
from bids_bayesglm.inputs.links import path_of
from bids_bayesglm.reports import charts, fits, methods, parcels, response
from bids_bayesglm.reports.brains import Brain
from bids_bayesglm.reports.charts import RunDesign
from bids_bayesglm.reports.maps import Comparison, Exhibit, Written, compare
from bids_bayesglm.reports.sections import (
    HIGH_INFLATION,
    NO_SURFACE,
    WEAKEST,
    PageTable,
    Section,
    Topic,
    describe_structures,
    describe_weights,
    inflation_factors,
    map_facts,
    method_facts,
    unreadable,
)
from bids_bayesglm.reports.sentences import for_structures

MUCH_CENSORING = 0.2
MOTION_HEADER = ("Censored volumes", "Mean displacement, mm", "Largest, mm")

# The content of a ``model.json``. A set of runs has one for each method and file of maps.
_Model = Mapping[str, Any]


def sections(output: Path, subject: str) -> list[Section]:
    """Make the sections of a subject's page. Hemispheres that were fitted at different times have a section each."""
    page: list[Section] = []
    analyses: dict[tuple[str, str], list[_Model]] = defaultdict(list)
    for path in sorted((output / subject).glob("**/func/sub-*_desc-classical_model.json")):
        with unreadable(path.name, page):
            model = read_json(path)
            title = stem(without(model["Entities"], "hemi"))
            analyses[title, model["AnalysisID"]].append(model)
    for (title, _), models in analyses.items():
        with unreadable(title, page):
            section = _section(output, title, models)
            page.append(parcels.add_to_participant(section, output, models))
    return page


def _section(output: Path, title: str, classical: Sequence[_Model]) -> Section:
    """Make the section of one set of runs, from its ``classical`` models and the files beside them."""
    first = classical[0]
    estimator = first["Settings"]["estimator"].replace("-", "")
    fitted = [read_json(subject_path(output, model["Entities"], f"desc-{estimator}_model.json")) for model in classical]
    structures = _structures(fitted)
    runs = read_designs(output, first)
    warnings = [text for model in fitted for text in model.get("Warnings", [])]
    if first["Settings"].get("prior") == "adaptive":
        # Earlier releases stored the stationary prior's warning under either prior.
        warnings = [text.replace(UNCONVERGED_AND_USED, UNCONVERGED_AND_UNUSED) for text in warnings]
    topics = [
        _design(runs, warnings),
        *response.topics(first, [run.name for run in runs]),
        _motion(runs, first["Settings"]["fd-thresh"], warnings),
        _noise(runs, structures),
        *fits.participant_fit(estimator, structures, _structures(classical)),
    ]
    comparisons = _comparisons(output, classical, estimator, list(structures), warnings)
    facts = {
        "Runs": f"{len(runs)}, with {', '.join(str(run.keep.size) for run in runs)} volumes",
        "Structures": describe_structures(list(structures)),
        for_structures(
            "Voxels or vertices analysed", structures
        ): f"{sum(fields['AnalysedVertices'] for fields in structures.values()):,}",
        "Geometry": "; ".join(dict.fromkeys(fields["Surface"] for fields in structures.values())),
        "Conditions": ", ".join(first["Conditions"]),
        **_first_run(output, classical),
        **map_facts(comparisons),
        **method_facts(comparison.exhibit for comparison in comparisons),
    }
    paragraph = methods.participant(fitted[0], structures, runs)
    return Section(title, facts, warnings, topics, comparisons, paragraph, _delays(output, classical, comparisons))


def _structures(models: Sequence[_Model]) -> dict[str, Mapping[str, Any]]:
    return {name: fields for model in models for name, fields in model["Structures"].items()}


def _first_run(output: Path, classical: Sequence[_Model]) -> dict[str, str]:
    """Name the first run's images. Each stands first among a model's sources."""
    paths = [path_of(model["Sources"][0], output) for model in classical if model.get("Sources")]
    known = [str(path) for path in paths if path]
    return {"First run": "; ".join(known)} if known else {}


def _datasets(output: Path, classical: Sequence[_Model]) -> list[Path]:
    """List the datasets from which the runs and their masks and confounds came."""
    links = [link for link in classical[0].get("Sources", []) if link.startswith("bids:")]
    names = dict.fromkeys(link.split(":")[1] for link in links)
    roots = [path_of(f"bids:{name}:", output) for name in names]
    return [root for root in roots if root]


def _delays(output: Path, classical: Sequence[_Model], comparisons: Sequence[Comparison]) -> list[Exhibit]:
    """Return the map of the HRF's delay, if the HRF was fitted."""
    example = comparisons[0].exhibit if comparisons else None
    written = Written([subject_path(output, model["Entities"], "desc-classical") for model in classical])
    if example is None or "HRF" not in classical[0] or not written.files("delay"):
        return []
    return [Exhibit("The response's delay", "", {"classical": written}, example.brain, "delay")]


def read_designs(output: Path, model: Mapping[str, Any]) -> list[RunDesign]:
    """Read the design matrix of each run that a ``model.json`` lists."""
    runs = []
    for name in model["Runs"]:
        entities = model["Entities"] | BidsFile(Path(name)).entities
        path = subject_path(output, entities, "design.tsv")
        sidecar = read_json(path.with_suffix(".json"))
        conditions = sidecar["Conditions"]
        nuisance = sidecar["Nuisance"]
        # The columns that follow censor one volume each.
        matrix = pd.read_csv(path, sep="\t").to_numpy(float)[:, : len(conditions) + len(nuisance)]
        keep = ~np.isin(np.arange(len(matrix)), sidecar["CensoredVolumes"])
        displacement = sidecar.get("FramewiseDisplacement")
        if displacement is not None:
            displacement = np.array(displacement)
        short_name = stem(without(entities, *model["Entities"])) or "the run"
        runs.append(RunDesign(short_name, matrix, conditions, nuisance, keep, displacement))
    return runs


def _design(runs: Sequence[RunDesign], warnings: list[str]) -> Topic:
    """Show the design matrices and their collinearity, and add to ``warnings`` if that is high."""
    conditions = runs[0].conditions
    by_run = np.array([inflation_factors(run.matrix[run.keep], range(len(conditions))) for run in runs])
    rows = []
    inflated = []
    for column, condition in enumerate(conditions):
        factors = by_run[:, column]
        cells = ["absent" if np.isnan(factor) else f"{factor:.1f}" for factor in factors]
        rows.append([condition, *cells, _most_correlated(runs, column)])
        if (factors > HIGH_INFLATION).any():
            inflated.append(condition)
    if inflated:
        warnings.append(
            f"The variance inflation factor is above {HIGH_INFLATION:g} for {', '.join(inflated)}: these effects are "
            "poorly determined."
        )
    text = (
        "Each regressor is a row; censored volumes are orange. A variance inflation factor says how many times the "
        "other regressors multiply the variance of a condition's effect."
    )
    header = ["Condition", *(run.name for run in runs), "Most correlated with"]
    table = PageTable("Variance inflation factors", header, rows)
    return Topic("Design and collinearity", text, charts.designs(runs), [table])


def _most_correlated(runs: Sequence[RunDesign], column: int) -> str:
    """Name the condition whose regressor is most correlated with this column, in any run."""
    conditions = runs[0].conditions
    strongest = (0.0, "")
    for run in runs:
        regressors = run.matrix[run.keep, : len(conditions)]
        centred = regressors - regressors.mean(axis=0)
        normalised = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-30)
        correlations = normalised.T @ normalised[:, column]
        correlations[column] = 0
        partner = int(np.abs(correlations).argmax())
        correlation = correlations[partner]
        if correlation:
            strongest = max(strongest, (abs(correlation), f"{conditions[partner]} (r = {correlation:z.2f})"))
    return strongest[1]


def motion_summary(runs: Sequence[RunDesign]) -> list[str]:
    """Return the cells under ``MOTION_HEADER``: the censored volumes, and the mean and the largest displacement."""
    keep = np.concatenate([run.keep for run in runs])
    censored = f"{(~keep).sum()} of {keep.size}"
    # A run's first volume has no framewise displacement.
    by_run = [run.displacement[1:] for run in runs if run.displacement is not None]
    displacement = np.concatenate([[], *by_run])
    if not displacement.size:
        return [censored, "n/a", "n/a"]
    return [censored, f"{displacement.mean():.2f}", f"{displacement.max():.2f}"]


def _motion(runs: Sequence[RunDesign], limit: float | None, warnings: list[str]) -> Topic:
    """Show the framewise displacement and the censoring, and add to ``warnings`` if much is censored."""
    for run in runs:
        censored = 1 - run.keep.mean()
        if censored > MUCH_CENSORING:
            warnings.append(f"{run.name}: {censored:.0%} of the volumes are censored.")
    table = PageTable("", ["Run", *MOTION_HEADER], [[run.name, *motion_summary([run])] for run in runs])
    if all(run.displacement is None for run in runs):
        chart = "" if all(run.keep.all() for run in runs) else charts.motion(runs, limit)
        return Topic("Motion and censoring", "These runs have no estimates of motion.", chart, [table])
    text = "Framewise displacement, with censored volumes in orange."
    return Topic("Motion and censoring", text, charts.motion(runs, limit), [table])


def _noise(runs: Sequence[RunDesign], structures: Mapping[str, Mapping[str, Any]]) -> Topic:
    """Show the correlation of the residuals, in time and between neighbours."""
    rows = []
    for name, fields in structures.items():
        analysed = f"{fields['AnalysedVertices']:,} of {fields['Vertices']:,}"
        unusable = sum(count for reason, count in fields["MaskedVertices"].items() if reason != "OutsideMask")
        in_time = mean_text(fields["ResidualAutocorrelation"])
        in_space = mean_text(fields["ResidualNeighbourCorrelation"])
        rows.append([name, analysed, unusable, in_time, in_space])
    text = (
        "The median autocorrelation of the residuals, with the band that holds 90% of the voxels or vertices. After "
        "whitening it should be flat, and a little below zero because the regressors were removed."
    )
    header = ["Structure", "Analysed", "Unusable", "Lag 1, after whitening", "Correlation of neighbours"]
    return Topic("Noise", text, _noise_chart(runs, list(structures.values())), [PageTable("", header, rows)])


def _noise_chart(runs: Sequence[RunDesign], structures: Sequence[Mapping[str, Any]]) -> str:
    """Draw each run's correlograms, averaged over the structures by their size."""
    if not all("Correlograms" in fields for fields in structures):
        return ""
    sizes = [fields["AnalysedLocations"] for fields in structures]
    correlograms: dict[str, dict[str, Any]] = defaultdict(dict)
    for index, run in enumerate(runs):
        for stage in ("Before", "After"):
            percentiles = [fields["Correlograms"][index][stage] for fields in structures]
            correlograms[run.name][stage] = np.average(percentiles, axis=0, weights=sizes)
    return charts.noise(correlograms)


def mean_text(values: Sequence[float | None]) -> str:
    """Write the mean of the values that are known, or ``n/a``."""
    known = [value for value in values if value is not None]
    return f"{np.mean(known):z.2f}" if known else "n/a"


def _comparisons(
    output: Path, classical: Sequence[_Model], estimator: str, structures: list[str], warnings: list[str]
) -> list[Comparison]:
    """Compare the estimator's maps of each contrast with the classical ones."""
    contrasts = classical[0]["Contrasts"]
    if not contrasts:
        return []
    conjunctions = classical[0].get("Conjunctions", [])
    label_of = labels(contrast["Contrast"] for contrast in contrasts)
    label_of |= labels(conjunction["Contrast"] for conjunction in conjunctions)

    def written(method: str, contrast: Mapping[str, Any]) -> Written:
        ending = f"desc-{method}_contrast-{label_of[contrast['Contrast']]}"
        return Written([subject_path(output, model["Entities"], ending) for model in classical])

    example = written("classical", contrasts[0]).files("z" if contrasts[0]["Test"] == "F" else "effect")
    paths = [subject_path(output, model["Entities"], "desc-classical_model.npz") for model in classical]
    saved = [SavedModel.open(path) for path in paths]
    brain = Brain(example, structures, saved, datasets=_datasets(output, classical))
    if not brain.drawable:
        warnings.append(NO_SURFACE)
    comparisons = []
    # A contrast that the user wrote comes before the conditions.
    for contrast in sorted(contrasts, key=lambda contrast: contrast["Contrast"] in classical[0]["Conditions"]):
        by_method = {method: written(method, contrast) for method in (estimator, "classical")}
        # Most estimators have no F test.
        if contrast["Test"] == "F" and not by_method[estimator].statistics_of("F"):
            by_method = {"classical": by_method["classical"]}
        detail = describe_weights(contrast["Weights"])
        comparisons.append(compare(contrast["Contrast"], detail, by_method, brain, output, contrast["Test"]))
    for conjunction in conjunctions:
        by_method = {method: written(method, conjunction) for method in (estimator, "classical")}
        detail = f"{describe_weights(conjunction['Weights'], conjunction['Test'])}; {WEAKEST}"
        comparisons.append(compare(conjunction["Contrast"], detail, by_method, brain, output, "t"))
    return comparisons
