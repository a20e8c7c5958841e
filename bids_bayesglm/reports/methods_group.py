"""The methods' sentences on a group's model, and on what sets its terms' tests apart."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from bids_bayesglm.design.contrasts import CONJUNCTION
from bids_bayesglm.methods.base import GroupMethod
from bids_bayesglm.methods.registry import GROUP_LEVEL_METHODS
from bids_bayesglm.methods.text import Settings, in_words
from bids_bayesglm.reports import methods_data, methods_inference
from bids_bayesglm.reports.methods_inference import conjunction
from bids_bayesglm.reports.sections import describe_weights
from bids_bayesglm.reports.sentences import Sentence, range_text

# By ``desc``: how a method takes the subjects.
SUBJECT_EFFECTS = {"twolevel": "random", "classical": "random", "stmm": "random", "joint": "fixed"}
WITH_HEDGES_G = ("twolevel", "classical")


def inputs(models: Sequence[Settings]) -> list[str]:
    """Describe the maps that entered a cohort's model, and its design."""
    first = models[0]
    effects = "first-level effect maps" if "FirstLevel" in first else "effects"
    subjects = range_text([len(model["Subjects"]) for model in models])
    visits = ""
    if "Visits" in first:
        visits = f"{range_text([len(model['Visits']) for model in models])} visits of "
    session = ""
    if "ses" in first["Entities"] and not first.get("SessionWeights"):
        session = f" at session {first['Entities']['ses']}"
    columns = list(first["DesignColumns"])
    terms = "only an intercept" if columns == ["intercept"] else f"the terms {in_words(columns)}"
    sentences = [
        f"The {effects} of {visits}{subjects} subjects{session}{methods_data.space_of(first)} entered a linear model "
        f"with {terms}."
    ]
    if any("[T." in column for column in columns):
        sentences.append("A level marked T. was compared with its factor's reference level, which has no term.")
    if "FirstLevel" in first:
        sentences.append("The first level was fitted beforehand, and is not described here.")
    else:
        sentences.append("Where there were several runs, an effect was their average.")
    sentences += methods_data.contrasts(models)
    sentences += _term_weights(models)
    if "Blocks" in first:
        count = range_text([max(model["Blocks"]) for model in models])
        blocks = "subjects" if first["BlockColumn"] == "participant_id" else f"values of {first['BlockColumn']}"
        sentences.append(
            f"The model was marginal: only the {count} {blocks} were taken as independent blocks, with any covariance "
            "within each. Variances were sandwich estimates over the blocks (Guillaume et al. 2014), with a "
            "correction of their bias and degrees of freedom (after Bell and McCaffrey 2002)."
        )
    width = first["ParticipantSettings"].get("classical-smoothing")
    if width and any(model["Method"] == "classical" for model in models):
        sentences.append(f"For the classical model, their time series had been smoothed by {width:g} mm FWHM.")
    if session_weights := first.get("SessionWeights"):
        weights = in_words([f"{weight:g} for {session}" for session, weight in session_weights.items()])
        sentences.append(f"Each subject's sessions were summed with the weights {weights}.")
    return sentences


def _term_weights(models: Sequence[Settings]) -> list[str]:
    """Name the terms that were mapped, with the weights of those that are not one column of the design."""
    described = {}
    for model in models:
        for name, term in model["Terms"].items():
            weights = term.get("Rows") or term.get("Weights")
            described[name] = name
            if weights and weights != {name: 1} and "Parts" not in term:
                kind = "an F test of " if term["Test"] == "F" else ""
                described[name] = f"{name} ({kind}{describe_weights(weights)})"
    if not described or list(described.values()) == list(models[0]["DesignColumns"]):
        return []
    return [f"For each contrast, the group maps were of {in_words(list(described.values()))}."]


def search_region(models: Sequence[Settings]) -> Sentence:
    """Describe the region of a cohort's analyses. A conjunction's is that of its parts."""
    analyses: dict[tuple[str, str], dict[str, Settings]] = defaultdict(dict)
    for model in [model for model in models if model["Test"] != CONJUNCTION] or models:
        analyses[model["Method"], model["Contrast"]] |= model["Structures"]
    return methods_data.search_region(list(analyses.values()), "where enough subjects had data")


def by_method(models: Sequence[Settings]) -> dict[GroupMethod, Settings]:
    """Choose a ``model.json`` for each known method, and give it the structures of all that contrast's files."""
    chosen: dict[GroupMethod, Settings] = {}
    # A later one replaces an earlier one, and a t contrast's says the most.
    last = {model["Method"]: model for model in models}
    last |= {model["Method"]: model for model in models if model["Test"] == "t"}
    for desc, model in last.items():
        structures: dict[str, Settings] = {}
        for other in models:
            if (other["Method"], other["Contrast"]) == (desc, model["Contrast"]):
                structures |= other["Structures"]
        if method := _group_method(desc, model):
            chosen[method] = {**model, "Structures": structures}
    return chosen


def _group_method(desc: str, model: Settings) -> GroupMethod | None:
    """Find the method of a ``model.json``. One that names no prior is from before there was a choice."""
    priors = (None, model.get("Prior", "stationary"))
    return next((method for method in GROUP_LEVEL_METHODS if method.desc == desc and method.prior in priors), None)


def _all_settings(model: Settings) -> Settings:
    return {**model["Settings"], **model["FitSettings"], "scaling": model["ParticipantSettings"]["scaling"]}


def fits(methods: Mapping[GroupMethod, Settings]) -> list[str]:
    """Collect the methods' own sentences, and say whether subjects were random or fixed effects."""
    sentences = []
    names = defaultdict(list)
    for method, model in methods.items():
        settings = _all_settings(model)
        sentences += method.text(settings, model)
        if method.desc == "classical":
            sentences.append(methods_inference.statistic_type(settings))
        if method.desc in SUBJECT_EFFECTS and "Blocks" not in model:
            names[SUBJECT_EFFECTS[method.desc]].append(method.name)
    clauses = []
    for kind, of_kind in names.items():
        clauses.append(f"{kind} effects in the {in_words(of_kind)} {'models' if len(of_kind) > 1 else 'model'}")
    if clauses:
        sentences.append(f"Subjects were {', and '.join(clauses)}.")
    return sentences


def inference(methods: Mapping[GroupMethod, Settings]) -> list[str]:
    """Describe the family of tests, the groups' variances, and the maps that come with the t tests."""
    testing = {method: model for method, model in methods.items() if method.has_test}
    with_t = {method: model for method, model in testing.items() if _t_terms(model)}
    sentences = []
    for alike in _by_settings(testing):
        sentences.append(methods_inference.family(_all_settings(testing[alike[0]]), alike, of_group=True))
    sentences += _variances(with_t)
    for alike in _by_settings(with_t):
        model = with_t[alike[0]]
        sentences += methods_inference.further_maps(_all_settings(model), alike)
        has_g = any(method.desc in WITH_HEDGES_G for method in alike)
        if has_g and methods_inference.has_further_maps(model["Settings"]):
            sentences.append(
                "For a mean or a difference of two groups, the standardised effect size is Hedges' g (Hedges 1981)."
            )
    return sentences


def _by_settings(methods: Mapping[GroupMethod, Settings]) -> list[list[GroupMethod]]:
    """Sort methods by their settings, which differ if they come from different commands."""
    alike = defaultdict(list)
    for method, model in methods.items():
        alike[str(model["Settings"])].append(method)
    return list(alike.values())


def _t_terms(model: Settings) -> list[str]:
    if model["Test"] in ("F", "pass"):
        return []
    return [name for name, term in model["Terms"].items() if term["Test"] == "t"]


def _variances(methods: Mapping[GroupMethod, Settings]) -> list[str]:
    """Say whether groups of subjects had variances of their own."""
    sentences = []
    unpooled = []
    for method, model in methods.items():
        groups = model.get("VarianceGroups", {})
        if any(len(groups.get(name, ())) > 1 for name in _t_terms(model)):
            unpooled.append(method.name)
        elif method.desc == "classical" and len(model["DesignColumns"]) > 1 and "Blocks" not in model:
            sentences.append("The classical t statistic took all subjects to have the same variance.")
    if unpooled:
        sentences.append(
            f"In the statistic of the {in_words(unpooled)} activation maps, each group had its own variance, as in "
            "Welch's test (Winkler et al. 2014)."
        )
    return sentences


def special_terms(models: Sequence[Settings]) -> list[str]:
    """Describe the F tests, the single cases and the conjunctions among a cohort's ``model.json`` files."""
    sentences = []
    for model in models:
        if model["Test"] == "F":
            sentences.append(f"The F test '{model['Contrast']}' took the maps of its rows as repeated measures.")
        if model["Test"] == CONJUNCTION:
            sentences.append(conjunction(model["Contrast"], model["Parts"]))
        for name, term in model["Terms"].items():
            if "Parts" in term:
                sentences.append(conjunction(name, term["Parts"]))
            elif "Case" in term:
                sentences.append(
                    f"The term {name} compared one subject with {term['Controls']} controls by the single-case t test "
                    "(Crawford and Howell 1998), without weights or a moderated variance. In any permutation test "
                    "of it, each control in turn took the subject's place, instead of the permutations above, and "
                    "a t beyond all their maxima had Bonferroni's p where that was smaller."
                )
            elif "F" in (model["Test"], term["Test"]) and "Variance" in term:
                allowance = (
                    "" if "Blocks" in model else ", which allows for unequal variances (Brown and Forsythe 1974),"
                )
                variance = f"a sandwich variance{allowance}" if term["Variance"] == "sandwich" else "a pooled variance"
                sentences.append(
                    f"In the activation maps of F tests, F with {variance} took the place of t, with no side or "
                    "threshold of size, and any permutation test used sign flips."
                )
    return sentences
