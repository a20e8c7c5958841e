"""The methods' sentences on inference that all methods share: the family of tests, and the maps beside them."""

from collections.abc import Sequence

from bids_bayesglm.inference.equivalence import NARROWEST_EFFECT_MM
from bids_bayesglm.inference.peaks import PEAK_DISTANCE_MM
from bids_bayesglm.inference.power import POWER
from bids_bayesglm.methods.base import Described
from bids_bayesglm.methods.text import Settings, in_words
from bids_bayesglm.outputs.sidecars import PARAMETRIC_CORRECTIONS, UNITS

SIDES = {"positive": "above", "negative": "below minus", "both": "of either sign beyond"}


def family(settings: Settings, methods: Sequence[Described], *, of_group: bool) -> str:
    """Say what was tested, and what one error rate of these ``methods`` covers."""
    sizes = in_words([f"{threshold:g}" for threshold in settings["thresholds"]])
    sides = "two-sided" if settings["direction"] == "both" else "one-sided"
    tested = f"Tests were {sides}, for effects {SIDES[settings['direction']]} {sizes} (in {UNITS[settings['scaling']]})"
    if settings.get("correct-over") != "contrasts":
        return f"{tested}; an error rate covers one contrast at one threshold, over all analysed voxels or vertices."

    covered = "all the t contrasts of a participant's task"
    if of_group:
        covered = "all the contrasts and terms of the task that were tested together with one method"
    shared = "by the largest statistic under shared permutations or sign flips"
    pooled = "by pooling their p values"
    is_classical = [method.desc == "classical" for method in methods]
    how = shared
    if any(is_classical) and settings["correction"] in PARAMETRIC_CORRECTIONS:
        how = pooled if all(is_classical) else f"{pooled} in the classical model, and otherwise {shared}"
    return (
        f"{tested}; at each threshold, one error rate covers {covered}, over all analysed voxels or vertices, {how} "
        "(Alberton et al. 2020)."
    )


def statistic_type(settings: Settings) -> str:
    """Say what the classical activation maps test. The classical method describes cluster mass itself."""
    if settings["correction"] == "cluster":
        return ""
    if settings["correction"] == "tfce":
        return "The enhancement used H = 2, with E = 0.5 among voxels that share a face and E = 1 on a surface."
    return "This inference was for each voxel or vertex, with no cluster-forming threshold."


def further_maps(settings: Settings, methods: Sequence[Described]) -> list[str]:
    """Describe the maps of width and of negligible and detectable effects, and the peaks, of tested t contrasts."""
    if not has_further_maps(settings):
        return []
    sentences = []
    if any("width" in method.claims for method in methods):
        sentences.append(
            "Where the test smoothed, an active voxel or vertex claims an effect within a stated distance, which is "
            "mapped as its width; this measure is bids-bayesglm's own."
        )
    equivalent = [method for method in methods if "negligible" in method.claims]
    if equivalent and max(settings["thresholds"]) > 0:
        sentences += _negligible(settings, equivalent)
    if any("detectable" in method.claims for method in methods):
        sentences.append(
            f"The detectable effect is the smallest that the unsmoothed test would find with {POWER:.0%} power."
        )
        lacking = [method.name for method in methods if not method.claims]
        if lacking:
            sentences.append(f"These maps were not made for the {in_words(lacking)} model.")
    sentences.append(
        f"Peaks are a cluster's local maxima, at least {PEAK_DISTANCE_MM:g} mm apart, and their effects are subject to "
        "selection bias."
    )
    return sentences


def has_further_maps(settings: Settings) -> bool:
    """Tell whether a release that has ``--correct-over`` wrote these settings. Earlier ones lack those maps too."""
    return "correct-over" in settings


def _negligible(settings: Settings, methods: Sequence[Described]) -> list[str]:
    sentences = [
        "An effect was called negligible where it was not active at a threshold, and two one-sided tests (Schuirmann "
        f"1987) showed its size to be below that threshold, at a level of {settings['alpha']:g} for each "
        "voxel or vertex, without correction for multiple comparisons."
    ]
    if any(method.prior == "adaptive" for method in methods):
        sentences.append(
            "With the adaptive prior, these tests also used smoothed maps, which assumes that an effect is no "
            f"narrower than {NARROWEST_EFFECT_MM:g} mm FWHM; this extension is bids-bayesglm's own."
        )
    return sentences


def conjunction(name: str, parts: Sequence[str]) -> str:
    """Describe a conjunction of contrasts or of terms."""
    return (
        f"The conjunction '{name}' required each of {in_words(parts)} to be significant (the conjunction null of "
        "Nichols et al. 2005)."
    )
