"""The group level's jobs: one for each subject, then one for each contrast and method."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bids_bayesglm.errors import DataError, listing, suggest
from bids_bayesglm.group.joint import draws_for_each
from bids_bayesglm.group.pooling import IMPORTANCE_SAMPLES
from bids_bayesglm.io.cohorts import Cohort, find_cohorts, paired
from bids_bayesglm.io.discovery import Selection
from bids_bayesglm.io.index import Dataset
from bids_bayesglm.io.model.description import Model
from bids_bayesglm.io.model.expressions import parse_contrast
from bids_bayesglm.io.model.grouplevel import GroupAnalysis, arrangements
from bids_bayesglm.io.names import labels
from bids_bayesglm.settings import AnalysisSettings, Options
from bids_bayesglm.workflows import group_steps
from bids_bayesglm.workflows.group_outputs import GroupDestination, write_analysis
from bids_bayesglm.workflows.jobs import Job, stamp
from bids_bayesglm.workflows.memory import Size

logger = logging.getLogger(__name__)

STEPS = {"joint": group_steps.joint_model, "two-level": group_steps.two_level, "classical": group_steps.classical}


def select_cohorts(options: Options, selection: Selection, model: Model, raw: Dataset) -> list[Cohort]:
    """The cohorts that the filters select, and those of the session contrasts."""
    cohorts = find_cohorts(options.output_dir, selection, need_spde=options.group_methods != ("classical",))
    if model.path is not None:
        # The folder may hold results both by session and pooled. The model file says which it means.
        cohorts = [each for each in cohorts if ("ses" in each.entities) != model.pools_sessions] or cohorts
    for cohort in cohorts:
        subjects = {member.subject for member in cohort.members}
        if absent := [f"sub-{label}" for label in options.participants or raw.subjects() if label not in subjects]:
            logger.warning("%s: %s have no participant results, and are left out.", cohort.label, listing(absent))
    members = [member for cohort in cohorts for member in cohort.members]
    for contrast in () if model.settings.drop_missing else model.run.contrasts:
        if not any(member.has(contrast) for member in members):
            conditions = {name for member in members for name in member.parts[0].example.conditions}
            name = next((name for name in contrast.regressors if name not in conditions), "")
            raise DataError(
                f"No subject's saved model has the conditions of '{contrast.name}'. {suggest(name, conditions)}"
            )
    sums = [paired(cohorts, name, weights) for name, _, weights in map(parse_contrast, options.session_contrasts)]
    return [*cohorts, *(cohort for each in sums for cohort in each)]


def cohort_jobs(
    cohort: Cohort, analyses: Sequence[GroupAnalysis], settings: AnalysisSettings, output: Path
) -> list[Job]:
    """``analyses`` must not be empty."""
    jobs: list[Job] = []
    results: dict[tuple[int, str], list[Job]] = {(i, m): [] for i, each in enumerate(analyses) for m in each.methods}
    for structure in cohort.structures:
        jobs += _structure_jobs(cohort, structure, analyses, settings, results)
    grids = {structure: cohort.grid(structure) for structure in cohort.structures}
    for index, analysis in enumerate(analyses):
        _warn_if_powerless(cohort, analysis, settings.inference.alpha)
        label = labels(each.contrast.name for each in analyses if each.folder == analysis.folder)[
            analysis.contrast.name
        ]
        for method in analysis.methods:
            destination = GroupDestination.of(cohort, analysis, method, label, grids, settings, output)
            needs = {"results": results[index, method], "shared": [job for job in jobs if job.stage == "pooling"]}
            name = _label(cohort, analysis)
            jobs.append(
                Job("group", name, f"write {method}", write_analysis, {"destination": destination}, needs, writes=True)
            )
    return jobs


def _label(cohort: Cohort, analysis: GroupAnalysis) -> str:
    return " ".join([cohort.label, *analysis.folder, analysis.contrast.name])


def _structure_jobs(
    cohort: Cohort,
    structure: str,
    analyses: Sequence[GroupAnalysis],
    settings: AnalysisSettings,
    results: Mapping[tuple[int, str], list[Job]],
) -> list[Job]:
    joint = [analysis for analysis in analyses if "joint" in analysis.methods]
    models = cohort.models("spde" if joint else "classical", structure)
    stamps = [
        stamp(model.path) for method in cohort.members[0].parts[0].models for model in cohort.models(method, structure)
    ]
    pooling = {
        "hyperparameters": settings.fit.hyperparameters if joint else None,
        "seed": settings.seed,
        "stamps": stamps,
    }
    pool = Job(
        "group",
        f"{cohort.label} {structure}",
        "pooling",
        group_steps.pool,
        {"models": models, "scales": cohort.scales, "structure": structure, **pooling},
    )
    contrasts = [analysis.contrast for analysis in analyses]
    contrasts = [contrast for index, contrast in enumerate(contrasts) if contrast not in contrasts[:index]]
    n_draws = draws_for_each(settings.inference.n_draws, min((len(each.members) for each in joint), default=1))
    components = IMPORTANCE_SAMPLES if settings.fit.hyperparameters == "integrate" else 1
    runs, conditions = (max(model.present.shape[axis] for model in models) for axis in (0, 1))
    size = Size(0, models[0].support(structure).domain.size, (0,) * runs, conditions, len(contrasts))
    subjects = {
        index: Job(
            "group",
            f"{cohort.label} sub-{cohort.members[index].subject} {structure}",
            "subject",
            group_steps.summarise,
            {
                "member": cohort.members[index],
                "structure": structure,
                "contrasts": contrasts,
                "n_draws": n_draws,
                "seed": settings.seed,
            },
            {"shared": pool},
            size.subject(n_draws if joint else 0, components),
        )
        for index in sorted({index for analysis in analyses for index in analysis.members})
    }
    jobs = [pool, *subjects.values()]
    for (index, method), own in results.items():
        analysis = analyses[index]
        arguments = {
            "index": contrasts.index(analysis.contrast),
            "analysis": replace(analysis, methods=()),
            "settings": settings,
        }
        needs: dict[str, Job | list[Job]] = {
            "shared": pool,
            "subjects": [subjects[member] for member in analysis.members],
        }
        memory = size.group(len(analysis.members), settings.inference.n_draws if method == "joint" else 0, components)
        own.append(
            Job("group", f"{_label(cohort, analysis)} {structure}", method, STEPS[method], arguments, needs, memory)
        )
        jobs.append(own[-1])
    return jobs


def _warn_if_powerless(cohort: Cohort, analysis: GroupAnalysis, alpha: float) -> None:
    for term in analysis.terms if analysis.methods != ("joint",) else ():
        if term.test == "t" and (count := arrangements(analysis.design, term.on(analysis.columns).weights)) * alpha < 1:
            logger.warning(
                "%s: %d subjects allow only %.0f rearrangements for '%s', so a permutation test cannot reach "
                "--alpha %g.",
                cohort.label, len(analysis.members), count, term.name, alpha,
            )  # fmt: skip
