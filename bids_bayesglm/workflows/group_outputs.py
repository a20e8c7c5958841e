"""Writing one group analysis for one method."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_bayesglm.arrays import Array
from bids_bayesglm.inference.corrections import classical_maps, corrected_maps
from bids_bayesglm.io import sidecars
from bids_bayesglm.io.cohorts import Cohort
from bids_bayesglm.io.derivatives import MapSet, remove_partial_files, report_leftovers, software, write_maps
from bids_bayesglm.io.files import write_json
from bids_bayesglm.io.images import Grid
from bids_bayesglm.io.model.description import NamedContrast
from bids_bayesglm.io.model.grouplevel import GroupAnalysis, term_labels
from bids_bayesglm.io.names import HEMISPHERES, Entities, stem
from bids_bayesglm.settings import AnalysisSettings
from bids_bayesglm.workflows.group_steps import Result
from bids_bayesglm.workflows.jobs import Stored

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class GroupDestination:
    """``participant_settings`` are those of the saved models, and ``sidecar`` goes beside every map."""

    analysis: GroupAnalysis
    method: str
    label: str
    entities: Entities
    grids: Mapping[str, Grid]
    settings: AnalysisSettings
    participant_settings: dict[str, Any]
    sidecar: dict[str, Any]
    sources: list[str]
    output: Path

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        analysis: GroupAnalysis,
        method: str,
        label: str,
        grids: Mapping[str, Grid],
        settings: AnalysisSettings,
        output: Path,
    ) -> "GroupDestination":
        members = [cohort.members[index] for index in analysis.members]
        sidecar = {
            **sidecars.contrast_fields(analysis.contrast),
            "Subjects": [f"sub-{member.subject}" for member in members],
        }
        sidecar["ConditionScales"] = {name: cohort.scales[name] for name in analysis.contrast.regressors}
        sidecar |= {"Structures": cohort.structures} | (
            {"SessionWeights": cohort.session_weights} if cohort.session_weights else {}
        )
        models = (
            model
            for member in members
            for part in member.parts
            for model in part.models["classical" if method == "classical" else "spde"].values()
        )
        sources = list(dict.fromkeys(f"bids::{model.path.relative_to(output).as_posix()}" for model in models))
        saved = members[0].parts[0].example.metadata["Settings"]
        return cls(
            analysis, method.replace("-", ""), label, cohort.entities, grids, settings, saved, sidecar, sources, output
        )

    def files(self) -> Iterator[tuple[Path, list[str]]]:
        """Each file's path up to its contrast, and its structures."""
        cifti = next(iter(self.grids.values())).axis is not None
        for structures in [list(self.grids)] if cifti else [[name] for name in self.grids]:
            entities = self.entities if cifti else {**self.entities, "hemi": HEMISPHERES[structures[0]]}
            yield (
                self.output.joinpath(
                    "group", *self.analysis.folder, f"{stem(entities)}_desc-{self.method}_contrast-{self.label}"
                ),
                structures,
            )


def write_analysis(destination: GroupDestination, results: list[Stored], shared: list[Stored]) -> None:
    """``results`` and ``shared`` have one entry for each structure."""
    analysis, settings = destination.analysis, destination.settings.inference
    loaded: dict[str, Result] = dict(zip(destination.grids, (each.load() for each in results), strict=True))
    covered = dict(zip(destination.grids, (each.load().support for each in shared), strict=True))
    units = sidecars.UNITS[destination.participant_settings["scaling"]]
    terms = {
        term: maps
        for term in range(len(analysis.terms))
        if (maps := _term_maps(destination, analysis.terms[term], loaded))
    }
    label_of = term_labels(analysis.terms)
    for prefix, structures in destination.files():
        remove_partial_files(prefix.parent, f"{prefix.name}_")
        grid, written = destination.grids[structures[0]], [Path(f"{prefix}_model.json")]
        for index, maps in terms.items():
            term = analysis.terms[index]
            sidecar = {
                **destination.sidecar,
                "Term": term.name,
                "TermWeights": sidecars.contrast_fields(term)["Weights"],
            }
            if destination.method == "twolevel":
                sidecar["Converged"] = all(loaded[name].details["Terms"][term.name]["Converged"] for name in structures)
            values = {
                name: {key: loaded[name].support.to_vertices(x) for key, x in maps[name].items()} for name in structures
            }
            ending, title = (
                ("", "") if label_of[term.name] is None else (f"_term-{label_of[term.name]}", f" {term.name}")
            )
            written += write_maps(
                MapSet(Path(f"{prefix}{ending}"), destination.method, analysis.contrast.name + title, sidecar),
                values,
                grid,
                settings,
                units,
            )
        written += _write_summaries(
            destination, prefix, {name: (loaded[name], covered[name]) for name in structures}, units
        )
        seconds = dict(zip(destination.grids, (each.seconds for each in results), strict=True))
        model = {
            "Method": destination.method,
            **destination.sidecar,
            "DesignColumns": analysis.columns,
            "Design": analysis.design,
            "Structures": {name: {**loaded[name].details, "Seconds": seconds[name]} for name in structures},
            "Settings": sidecars.settings_fields(settings) | {"seed": destination.settings.seed},
            "Sources": destination.sources,
            **software(),
        }
        write_json(written[0], model)
        report_leftovers([path for path in prefix.parent.glob(f"{prefix.name}_*") if path not in written])
    for name, result in loaded.items():
        if result.details.get("EffectiveSampleSize", 1) < result.details.get("IntegrationPoints", 1) / 4:
            logger.warning(
                "%s: the importance weights have an effective sample size of only %.1f.",
                name,
                result.details["EffectiveSampleSize"],
            )


def _term_maps(
    destination: GroupDestination, term: NamedContrast, results: Mapping[str, Result]
) -> dict[str, dict[str, Array]]:
    settings, classical = destination.settings.inference, destination.method == "classical"
    maps = {name: dict(result.maps.get(term.name, {})) for name, result in results.items()}
    if tests := [result.tests[term.name] for result in results.values() if term.name in result.tests]:
        corrected = corrected_maps(tests, settings.correction if classical else "permutation", settings)
        for own, test, more in zip(maps.values(), tests, corrected, strict=True):
            own |= (classical_maps(test.estimate, settings.direction) if classical else {}) | more
    if term.test == "pass":
        return {name: {key: own[key] for key in ("effect", "variance")} for name, own in maps.items()}
    return maps if all(maps.values()) else {}


def _write_summaries(
    destination: GroupDestination, prefix: Path, structures: Mapping[str, tuple[Result, Any]], units: str
) -> list[Path]:
    """The count and the prevalence, which keeps the participants' thresholds, in the group's order if it can."""
    saved, settings = destination.participant_settings, destination.settings.inference
    thresholds = (
        settings.thresholds if set(settings.thresholds) <= set(saved["thresholds"]) else tuple(saved["thresholds"])
    )
    values = {}
    for name, (result, support) in structures.items():
        values[name] = {key: support.to_vertices(x[..., support.mask]) for key, x in result.summaries.items()}
        if "prevalence" in values[name]:
            values[name]["prevalence"] = values[name]["prevalence"][
                [saved["thresholds"].index(each) for each in thresholds]
            ]
    source = {"SubjectMethod": "classical" if destination.method == "classical" else "spde", "Alpha": saved["alpha"]}
    maps = MapSet(
        prefix, destination.method, destination.analysis.contrast.name, destination.sidecar, {"prevalence": source}
    )
    grid = destination.grids[next(iter(structures))]
    return write_maps(maps, values, grid, replace(settings, thresholds=thresholds, direction=saved["direction"]), units)
