"""The methods text, written from the settings that were used. Each method supplies its own sentences.

It gives what the COBIDAS checklist (Nichols et al. 2017, table D.4) asks of a model and its inference. The reports
and the API show it as one paragraph, and ``CITATION.md`` as three: the data and design, the models, and the inference.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from bids_bayesglm.files.names import HEMISPHERES
from bids_bayesglm.methods.base import Estimator
from bids_bayesglm.methods.registry import CLASSICAL, description_of
from bids_bayesglm.methods.text import Settings, in_words
from bids_bayesglm.reports import methods_data, methods_group, methods_inference
from bids_bayesglm.reports.charts import RunDesign
from bids_bayesglm.reports.sentences import Paragraph, Sentence, as_text, measured, paragraphs_for

RESPONSES = {"double-gamma": "a double-gamma", "spm": "the SPM", "glover": "the Glover", "fit": "a fitted"}
DERIVATIVES = ("", ", with its time derivative as nuisance", ", with its time and dispersion derivatives as nuisance")
SMOOTHING = "No spatial smoothing was added, other than that stated below."


def participant(model: Settings, structures: Mapping[str, Settings], runs: Sequence[RunDesign]) -> str:
    """Write a participant's paragraph, from a ``model.json`` and the ``Structures`` of all its files."""
    return as_text(participant_paragraphs(model, structures, runs))


def participant_paragraphs(
    model: Settings, structures: Mapping[str, Settings], runs: Sequence[RunDesign]
) -> list[Paragraph]:
    """Write the same text as :func:`participant`, in three paragraphs."""
    settings = model["Settings"]
    model = {**model, "Structures": structures}
    design = [
        _software(model),
        methods_data.runs_submitted(model, runs),
        *_time_series(settings, structures),
        SMOOTHING,
        methods_data.conditions(model),
        *_design(settings, model["Contrasts"]),
        *_learnt(model),
        methods_data.nuisance(settings, runs),
        methods_data.orthogonalisation(model),
        *_censoring(settings),
        methods_data.censored_volumes(runs),
        _whitening(settings, structures),
        *_combination(model),
        *methods_data.contrasts(model["Contrasts"]),
    ]

    estimators: list[Estimator] = [CLASSICAL]
    chosen = description_of(settings["estimator"], settings.get("prior", "stationary"))
    if isinstance(chosen, Estimator) and chosen is not CLASSICAL:
        estimators.insert(0, chosen)
    fits = [sentence for estimator in estimators for sentence in estimator.text(settings, model)]
    fits.append(methods_inference.statistic_type(settings))
    return paragraphs_for(structures, design, fits, _participant_inference(model, estimators))


def _participant_inference(model: Settings, estimators: Sequence[Estimator]) -> list[Sentence | str]:
    settings = model["Settings"]
    tests = {contrast["Test"] for contrast in model["Contrasts"]}
    # The Ising model has no error rate.
    testing = [estimator for estimator in estimators if estimator.desc != "ising"]
    sentences: list[Sentence | str] = [
        methods_data.search_region([model["Structures"]], "which had a usable signal and lay within any masks"),
        methods_inference.family(settings, testing, of_group=False),
    ]
    if "F" in tests:
        sentences.append("F contrasts were mapped by the classical GLM, with uncorrected parametric p values.")
    for fields in model.get("Conjunctions", []):
        sentences.append(methods_inference.conjunction(fields["Contrast"], fields["Parts"]))
    if "t" in tests:
        sentences += methods_inference.further_maps(settings, estimators)
    return sentences


def group(models: Sequence[Settings]) -> str:
    """Write a group's paragraph, from the ``model.json`` files of one cohort."""
    return as_text(group_paragraphs(models))


def group_paragraphs(models: Sequence[Settings], *, with_participants: bool = True) -> list[Paragraph]:
    """Write the same text as :func:`group`, in three paragraphs.

    ``with_participants`` sums up the participant level, for a text that has no fuller account of it.
    """
    first = models[0]
    design: list[Sentence | str] = [_software(first)]
    if with_participants and "FirstLevel" not in first:
        settings = first["ParticipantSettings"]
        design += _time_series(settings, first["Structures"])
        design += _design(settings, models)
        design += _censoring(settings)
        design.append(_whitening(settings, {}))
    design += methods_group.inputs(models)

    by_method = methods_group.by_method(models)
    fits = methods_group.fits(by_method)
    inference = [*methods_group.inference(by_method), *methods_group.special_terms(models)]
    region = methods_group.search_region(models)
    structures = {name for model in models for name in model["Structures"]}
    return paragraphs_for(structures, design, _once(fits), [region, *_once(inference)])


def _once(sentences: Sequence[str]) -> list[str]:
    """Keep a sentence that several methods share once, after the last of them."""
    return list(dict.fromkeys(reversed(sentences)))[::-1]


def reliability(visits: str) -> str:
    """Write the paragraph on the reliability between two ``visits``, which are sessions or runs."""
    return (
        f"Test-retest reliability was measured between two {visits} of each subject (Spencer et al. 2022): by the "
        "intraclass correlation of the effects at each voxel or vertex; by the image intraclass correlation, "
        "weighted by the "
        "size of the classical group mean; by the mean squared error and the correlation of the first visit's effects "
        "against the second visit's classical effects; and by the Dice overlap of the two visits' activation maps."
    )


def _software(model: Settings) -> str:
    return "Task activation was mapped with {Name} {Version}.".format(**model["GeneratedBy"][0])


def _time_series(settings: Settings, structures: Mapping[str, Settings]) -> list[str]:
    sentences = []
    if settings["scaling"] == "percent":
        sentences.append("Time series were scaled to percent signal change.")
    if settings["resample"] and any(name in HEMISPHERES for name in structures):
        sentences.append(
            f"Each hemisphere was analysed at no more than about {settings['resample']:,} voxels or vertices."
        )
    return sentences


def _design(settings: Settings, contrasts: Sequence[Settings]) -> list[str]:
    sentences = []
    if settings["model"]:
        sentences.append(f"The design followed the BIDS Stats Model {Path(settings['model']).name}.")
    if delays := settings.get("fir-seconds"):
        sentences.append(f"A finite impulse response had {len(delays)} delays, from {delays[0]:g} to {delays[-1]:g} s.")
    shapes = [RESPONSES[hrf] for hrf in settings["hrf"] if hrf != "fir"]
    if shapes:
        divisor = "one common peak" if settings["regressor-scaling"] == "common" else "its own peak"
        sentences.append(
            f"Events were convolved with {in_words(shapes)} haemodynamic "
            f"response{DERIVATIVES[settings['hrf-derivatives']]}, and each regressor was divided by {divisor}."
        )
    if "fit" in settings["hrf"]:
        sentences.append(
            "The haemodynamic response's delay, width and undershoot were estimated for each subject and task, from "
            "the voxels or vertices that clearly responded."
        )
    if denoise := settings.get("denoise"):
        number = "in the number that best predicted held-out volumes" if denoise == "auto" else f"{denoise} in each run"
        sentences.append(
            f"Principal components of unresponsive voxels or vertices were nuisance (after Kay et al. 2013), {number}."
        )
    if settings["regressor-scaling"] == "auto" and any(map(methods_data.has_several_conditions, contrasts)):
        sentences.append(
            "Contrasts of several conditions compared responses to equal stimulation, at the highest of their peaks."
        )
    if transients := settings.get("transients"):
        sentences.append(f"The transient responses at the {in_words(transients)} of any blocks were nuisance.")
    if settings["split-trials"] > 1:
        sentences.append(f"Each condition's trials were split into {settings['split-trials']} consecutive parts.")
    return sentences


def _censoring(settings: Settings) -> list[str]:
    censored = []
    if settings["dummy-scans"]:
        censored.append(f"the first {settings['dummy-scans']} volumes")
    if settings["fd-thresh"] is not None:
        censored.append(f"volumes with a framewise displacement above {settings['fd-thresh']:g} mm")
    return [f"{in_words(censored).capitalize()} were censored."] if censored else []


def _learnt(model: Settings) -> list[Sentence | str]:
    sentences: list[Sentence | str] = []
    hrf = model.get("HRF")
    if hrf and hrf["Fitted"]:
        peak = round(hrf["PeakTime"], 1)
        width = round(hrf["FWHM"], 1)
        sentences.append(measured("The fitted response peaked at {} s, with a FWHM of {} s.", [peak], [width]))
    elif hrf:
        sentences.append("No response could be fitted, so a double gamma was used.")
    if "Denoising" in model:
        sentences.append(measured("The number of noise components was {}.", [model["Denoising"]["Components"]]))
    return sentences


def _whitening(settings: Settings, structures: Mapping[str, Settings]) -> Sentence:
    if not settings["ar-order"]:
        return Sentence("The series were not prewhitened.")
    width = settings["ar-smoothing"]
    smoothing = ""
    chosen = []
    if width == "gcv":
        smoothing = "smoothed by a cross-validated width (Risk et al. 2016) "
        if structures:
            smoothing += "of {} mm FWHM "
            chosen.append([round(structure["ARSmoothingFWHM"], 1) for structure in structures.values()])
        smoothing += "and "
    elif width:
        smoothing = f"smoothed by {width:g} mm FWHM and "
    return measured(
        f"Noise was prewhitened with an AR({settings['ar-order']}) model at each voxel or vertex, whose bias-reduced "
        f"estimates (Worsley et al. 2002) were {smoothing}shrunk towards their mean.",
        *chosen,
    )


def _combination(model: Settings) -> list[str]:
    """Say how a subject's runs were combined."""
    if len(model["Runs"]) == 1:
        return []
    by_precision = model["Settings"].get("run-weights") == "precision"
    how = "in proportion to their precision" if by_precision else "with equal weights"
    sentences = [f"Each run was fitted, and the runs were averaged as fixed effects, {how}."]
    if model.get("RunRegressions"):
        sentences.append("The model file also regressed the runs' effects on variables of the runs.")
    return sentences
