"""``--group-method two-level``: a mixed-effects model whose population effects have a spatial prior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.cohorts.analysis import GroupAnalysis
from bids_bayesglm.cohorts.pooling import Shared
from bids_bayesglm.cohorts.summaries import Subjects
from bids_bayesglm.graph import Stored, stage
from bids_bayesglm.group import outliers, regression, stationary, twolevel
from bids_bayesglm.group.adaptive import AdaptiveGroup
from bids_bayesglm.group.effectsizes import effect_sizes
from bids_bayesglm.group.hypotheses import Hypothesis
from bids_bayesglm.inference import stages
from bids_bayesglm.methods import adaptive, spde, text
from bids_bayesglm.methods.base import Fields, GroupMethod, Result
from bids_bayesglm.methods.labels import Method
from bids_bayesglm.methods.posterior import fit_fields
from bids_bayesglm.methods.text import PERMUTED, POPULATION, SPILL, Settings
from bids_bayesglm.models.spde.likelihood import Evidence
from bids_bayesglm.settings import AnalysisSettings, InferenceSettings
from bids_bayesglm.timeseries.design import Contrast

GROUP_MULTISCALE = (
    "The largest pseudo-t statistic over several widths of smoothing, and none, against its maximum under random sign "
    "flips. Subjects count by their precision, and the variance is moderated across space. A wide map counts only "
    f"where the narrower ones agree. {SPILL}"
)
# Unknown first-level variances are given this share of the maps' variance, and so become part of that between subjects.
NEGLIGIBLE_VARIANCE = 1e-12

# By the name of their term.
Hypotheses = Mapping[str, Hypothesis]


@stage("GroupTwoLevel", output="result")
def two_level(
    shared: Shared, subjects: Sequence[Stored], index: int, analysis: GroupAnalysis, settings: AnalysisSettings
) -> Result:
    """Fit the two-level model to the subjects' unsmoothed effects and their variances, under either prior.

    Returns
    -------
    Result
        Each t term's posterior maps, any F term's statistic, and their permutation tests.
    """
    data = Subjects(shared, subjects, index, analysis, regression.MIN_DOF, settings)
    result = Result(data.support, {}, {}, data.summaries("spde"), untested=data.untested)
    add_terms = _add_adaptive if settings.fit.prior == "adaptive" else _add_stationary
    hypotheses = analysis.hypotheses(settings)
    sums = []
    for covered, terms in data.by_coverage():
        sums.append(add_terms(result, covered, {term.name: hypotheses[term.name] for term in terms}, settings))
    return replace(result, subject_sums=sums[0])


def _add_adaptive(result: Result, data: Subjects, hypotheses: Hypotheses, settings: AnalysisSettings) -> Array:
    """Add the terms that share the locations of ``data`` to the result, and return the subjects' sums there."""
    count = settings.inference.n_permutations
    seed = settings.seed
    first = next(iter(hypotheses.values()))
    domain = data.support.domain
    variances = data.stack("variance") if data.has("variance") else None
    weighting = settings.variance_weighting
    effects = data.stack("effect")
    sums = outliers.subject_sums(effects, first.design)
    model = AdaptiveGroup(effects, variances, first.design, domain, data.mask, weighting, first.blocks)
    sizes = {name: effect_sizes(effects, hypothesis) for name, hypothesis in hypotheses.items()}
    del effects
    if not result.details:
        result.details.update(MeanBetweenSubjectVariance=float(model.between_variance().mean()))
        result.details.update(adaptive.width_fields(domain))
    for name, hypothesis in hypotheses.items():
        contrast = hypothesis.contrast
        groups = hypothesis.groups
        if hypothesis.is_f:
            statistic, test = model.f_test(hypothesis, count, seed)
            maps = {"F": statistic}
        else:
            maps = model.posterior(contrast, groups, settings.inference, seed)
            test = model.test(contrast, groups, count, seed) if hypothesis.case is None else model.case_test(contrast)
        result.add_term(name, data.support, maps | sizes[name], test, groups)
    return sums


def _add_stationary(result: Result, data: Subjects, hypotheses: Hypotheses, settings: AnalysisSettings) -> Array:
    """Do as :func:`_add_adaptive`. The prior is that of one field, so there are no F tests."""
    inference = settings.inference
    seed = settings.seed
    design = next(iter(hypotheses.values())).design
    maps = data.stack("effect")
    if data.has("variance"):
        variances = data.stack("variance")
    else:
        variances = np.full_like(maps, NEGLIGIBLE_VARIANCE * np.nanvar(maps))
    population = twolevel.fit_population(maps, variances, design, data.support.domain, data.mask, seed)
    del variances
    result.details.setdefault("MeanBetweenSubjectVariance", float(population.between_variance.mean()))
    term_details = result.details.setdefault("Terms", {})
    for name, hypothesis in hypotheses.items():
        if hypothesis.is_f:
            continue
        estimate = stationary.term_estimate(population, maps, hypothesis)
        noise = population.noise.under(settings.fit.noise_model)
        evidence = Evidence.of_map(data.mask, estimate.effect, estimate.variance, noise)
        fitted = stages.fit_fields(data.support, [evidence], settings.fit, seed)
        (posterior,) = stages.summarise_posterior(fitted, [Contrast(name, np.ones(1))], inference, seed).values()
        test = stationary.smoothed_test(population, estimate, maps, hypothesis, inference.n_permutations, seed)
        result.add_term(name, data.support, posterior | effect_sizes(maps, hypothesis), test)
        term_details[name] = fit_fields(fitted.fit, fitted.mixture, [name])
    return outliers.subject_sums(maps, design)


class TwoLevel(GroupMethod):
    """What the two priors share."""

    name = "two-level"
    family_label = "Two-level"
    descriptions = {
        "active": PERMUTED,
        "F": "The F statistic of all the term's rows together, unsmoothed, with weighted subjects and a variance that "
        "is moderated across space. It has no F distribution.",
    }
    claims = ("width", "negligible", "detectable")
    takes_blocks = True
    scope = POPULATION
    source = "spde"
    fit = staticmethod(two_level)

    def correction(self, settings: InferenceSettings) -> str:
        return "calibrated"


class AdaptiveTwoLevel(TwoLevel):
    """The default: this project's own prior and test."""

    prior = "adaptive"
    tests_f = True
    labels = Method(
        name="Two-level, adaptive",
        model_label="Two-level Bayesian (adaptive prior)",
        test_label="Two-level multiscale permutation test",
        model_origin=adaptive.ADAPTIVE_ORIGIN,
        test_origin=adaptive.MULTISCALE_ORIGIN,
        correction=GROUP_MULTISCALE,
    )
    excursion_assumptions = adaptive.ADAPTIVE_ASSUMPTIONS

    def term_fields(self, results: Sequence[Result], term: str, participant_settings: Mapping[str, Any]) -> Fields:
        """Say that the fit ended, as the prior takes a fixed number of steps."""
        return {"Converged": True}

    def text(self, settings: Settings, model: Settings) -> list[str]:
        has_variances = model.get("FirstLevelVariances", True)
        weighted_by = "their overall spread"
        if has_variances:
            weighted_by = f"their first-level variances and {weighted_by}"
        weighted = "blocks" if "Blocks" in model else "subjects"
        is_robust = "Blocks" in model or (has_variances and settings.get("variance-weighting") == "robust")
        flips = text.group_rearrangements(model, "sign flips of the subjects")
        variance = "sandwich variance" if is_robust else "variance"
        return [
            f"In the two-level model, {_effects(model)} had {_variances(model)}, and each population effect had "
            "an adaptive, locally stationary normal prior, whose scale and spectrum were estimated from the data.",
            self.labels.model_origin,
            f"For the activation maps, {weighted} were weighted by {weighted_by}, the maps were smoothed by "
            f"{adaptive.tested_kernels(model)} mm FWHM, a wider map counting only where the narrower ones agreed, and "
            f"the largest t statistic with a spatially moderated {variance} (after Nichols and Holmes 2002) was "
            f"compared with {text.against_maximum(settings, flips)}",
            self.labels.test_origin,
        ]


class StationaryTwoLevel(TwoLevel):
    """Each term's effect has the SPDE prior of Mejia et al. (2020)."""

    prior = "stationary"
    labels = Method(
        name="Two-level, stationary (SPDE)",
        model_label="Two-level Bayesian (stationary SPDE prior)",
        test_label="Two-level SPDE-smoothed permutation test",
        model_origin=(
            "The stationary SPDE prior is that of Mejia et al. 2020. Their two-level model starts from the subjects' "
            "posteriors; starting from unsmoothed effects is bids-bayesglm's own variant."
        ),
        test_origin=spde.SMOOTHED_ORIGIN,
    )
    excursion_assumptions = spde.EXCURSION_ASSUMPTIONS

    def term_fields(self, results: Sequence[Result], term: str, participant_settings: Mapping[str, Any]) -> Fields:
        fits = [result.details["Terms"][term] for result in results if term in result.maps]
        return {"Converged": all(fit["Converged"] for fit in fits)}

    def text(self, settings: Settings, model: Settings) -> list[str]:
        return [
            f"In the two-level model, {_effects(model)} had {_variances(model)}, and each population "
            f"effect had a Matérn SPDE prior (Lindgren et al. 2011), with {settings['noise-model']} noise. "
            f"{spde.hyperparameters_sentence(settings)}",
            self.labels.model_origin,
            spde.smoothed_test_sentence(settings, text.group_rearrangements(model, text.SUBJECT_REARRANGEMENTS)),
            self.labels.test_origin,
        ]


def _effects(model: Settings) -> str:
    """Name what entered the model. Another program may have smoothed its maps."""
    if "FirstLevel" in model:
        return "the subjects' effects"
    return "the subjects' unsmoothed least-squares effects, not their posterior means,"


def _variances(model: Settings) -> str:
    if "Blocks" in model:
        return "a sandwich variance over blocks that was moderated across space"
    if model.get("FirstLevelVariances", True):
        return "their own first-level variances and a variance between subjects"
    return "a variance between subjects"


METHODS = [AdaptiveTwoLevel(), StationaryTwoLevel()]
