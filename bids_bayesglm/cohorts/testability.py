"""Whether a group analysis's terms can be tested, and what its user must be told where they hardly can."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.cohorts.analysis import GroupAnalysis
from bids_bayesglm.design.contrasts import NamedContrast
from bids_bayesglm.errors import DataError, listing
from bids_bayesglm.group.hypotheses import LEAST_BLOCKS, Hypothesis
from bids_bayesglm.group.regression import exchanges_subjects
from bids_bayesglm.group.singlecase import are_controls, find_case, sign_of_case
from bids_bayesglm.settings import AnalysisSettings

logger = logging.getLogger(__name__)

# A term with blocks needs these degrees of freedom for its error rate to be trusted, unless its flips are exact;
# see docs/designs.md.
SAFE_DOF = 15


def without_confounded(analysis: GroupAnalysis, where: str) -> GroupAnalysis:
    """Leave out the terms that rest on one block, with a warning. It is an error if no term is left."""
    where = _place(analysis, where)
    blocks = analysis.blocks
    if blocks is not None and blocks.count < LEAST_BLOCKS:
        raise DataError(
            f"{where}: there are only {blocks.count} {blocks.noun}, and a test needs {LEAST_BLOCKS} that are "
            "independent. Add subjects. For a site or a scanner, use a term of the formula in place of --blocks."
        )
    confounded = []
    for name, hypothesis in analysis.hypotheses(AnalysisSettings()).items():
        if hypothesis.blocks is not None and hypothesis.complete().rests_on_one.any():
            confounded.append(name)
    if not confounded:
        return analysis

    noun = blocks.noun if blocks else "subjects"
    problem = (
        f"{where}: {listing(confounded)} cannot be tested, being confounded with the {noun}: one of those alone "
        "decides a level or a slope, so nothing shows how much that varies."
    )
    remedy = f"Each level needs several {noun}. Add subjects, or merge levels."
    terms = [term for term in analysis.terms if term.name not in confounded]
    if not terms:
        raise DataError(f"{problem} {remedy}")
    logger.warning("%s They stay in the design, but get no maps. %s", problem, remedy)
    conjunctions = [term for term in analysis.conjunctions if not set(term.parts) & set(confounded)]
    return replace(analysis, terms=terms, conjunctions=conjunctions)


def warn_of_weak_tests(analysis: GroupAnalysis, settings: AnalysisSettings, where: str, rows: Sequence[str]) -> None:
    """Warn of each term whose test cannot reach α, or holds it less well than others. ``rows`` names the subjects."""
    where = _place(analysis, where)
    alpha = settings.inference.alpha
    hypotheses = analysis.hypotheses(settings)
    few_dofs = []
    for term in analysis.terms:
        hypothesis = hypotheses[term.name]
        if term.test == "pass":
            continue
        if not hypothesis.is_f and hypothesis.blocks is None:
            case = find_case(hypothesis.design, hypothesis.contrast)
            if case is not None:
                _warn_of_case(analysis, term, hypothesis, settings, where, rows[case])
                continue
        count = _rearrangements(hypothesis)
        if count * alpha < 1:
            blocks = analysis.blocks
            units = f"{blocks.count} {blocks.noun}" if blocks else f"{len(analysis.members)} subjects"
            logger.warning(
                "%s: %s allow only %.0f permutations or sign flips for '%s', so a permutation test cannot reach "
                "--alpha %g.",
                where,
                units,
                count,
                term.name,
                alpha,
            )
        elif (
            analysis.blocks
            and not hypothesis.flips_are_exact()
            and (dof := hypothesis.complete().dof[0]) < SAFE_DOF - 0.5
        ):
            few_dofs.append(f"'{term.name}' has {dof:.1f}")
    if few_dofs and analysis.blocks:
        logger.warning(
            "%s: a term rests on few %s. Of the %d degrees of freedom that are safe, %s. Its corrected maps can then "
            "have somewhat too many false positives. Terms whose sign flips are exact are not affected. Add subjects, "
            "or simplify the design.",
            where,
            analysis.blocks.noun,
            SAFE_DOF,
            ", ".join(few_dofs),
        )


def _place(analysis: GroupAnalysis, cohort: str) -> str:
    """Start a message. A cohort's t contrasts share their warnings, but an F contrast has tests of its own."""
    return f"{cohort}, the F test '{analysis.contrast.name}'" if analysis.contrast.test == "F" else cohort


def _warn_of_case(
    analysis: GroupAnalysis,
    term: NamedContrast,
    hypothesis: Hypothesis,
    settings: AnalysisSettings,
    where: str,
    subject: str,
) -> None:
    start = f"{where}: '{term.name}' compares sub-{subject} alone with controls"
    powerless = "so their active maps can hardly find anything"
    if hypothesis.case is None:
        logger.warning(
            "%s. Sign flips keep a single case as it is, %s. Use --single-case controls, or --correction bonferroni.",
            start,
            powerless,
        )
        return
    if sign_of_case(hypothesis.design, hypothesis.contrast) < 0 and settings.inference.direction == "positive":
        logger.warning(
            "%s, and is the controls less the case, so its maps show where the case is lower. For the reverse, give "
            "--group-contrast its negative, or add --direction both.",
            start,
        )
    if "stmm" in analysis.methods:
        logger.warning("%s. The mixed model has no single-case test, %s. Use another method.", start, powerless)
    controls = int(are_controls(hypothesis.design).sum())
    if (controls + 1) * settings.inference.alpha >= 1:
        logger.info(
            "%s, by the single-case t test. In a permutation test, its %d controls give the null maps.", start, controls
        )
        return
    logger.warning(
        "%s, and %d controls are too few permutations to reach --alpha %g. In a permutation test, an active "
        "voxel or vertex must exceed every control's maximum and pass Bonferroni's bound, which takes the subjects "
        "to be "
        "normal. Where they are not, the error rate can be as high as %.0f%%. --correction tfce and cluster cannot "
        "find anything.",
        start,
        controls,
        settings.inference.alpha,
        100 / (controls + 1),
    )


def _rearrangements(hypothesis: Hypothesis) -> float:
    if hypothesis.blocks is None and not hypothesis.is_f:
        return arrangements(hypothesis.design, hypothesis.contrast)
    # A flip of all signs leaves an F as it is.
    free_signs = hypothesis.complete().n_blocks - hypothesis.is_f
    return 2.0 ** min(free_signs, 1000)


def arrangements(design: Array, weights: Array) -> float:
    """Count the distinct permutations or sign flips of the subjects in a term's permutation test.

    With n subjects there are 2ⁿ sign flips. There are n! / (n₁! n₂! ...) permutations, where n₁, n₂, ... count the
    subjects that share a row of the ``design`` (subjects, columns). Both are capped so that they stay finite.
    """
    if not exchanges_subjects(design, weights):
        return 2.0 ** min(len(design), 1000)
    _, cell_sizes = np.unique(design, axis=0, return_counts=True)
    log_count = _log_factorial(len(design)) - sum(_log_factorial(size) for size in cell_sizes)
    return float(np.exp(min(log_count, 700)))


def _log_factorial(number: int) -> float:
    return np.log(np.arange(1, number + 1)).sum()
