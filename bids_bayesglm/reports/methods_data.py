"""The methods' sentences on what was analysed: the runs, the regressors, the contrasts and the search region."""

import math
import re
from collections.abc import Mapping, Sequence

from bids_bayesglm.files.names import HEMISPHERES
from bids_bayesglm.methods.text import Settings, in_words
from bids_bayesglm.reports.charts import RunDesign
from bids_bayesglm.reports.sections import describe_weights, weight_rows
from bids_bayesglm.reports.sentences import MOST_NAMED, Sentence, literal, measured, named, quoted

# The regressors that are counted and not named, since their number depends on the run.
NUMBERED = {
    r"drift\d+": "a discrete cosine basis for drift (size {{}}, cutoff {period:.4g} s)",
    r"cosine_?\d+": "the preprocessing's cosine basis for drift (size {{}})",
    r"lowpass\d+": "a discrete cosine basis as a low-pass filter (size {{}})",
    r"noise\d+": "the noise components ({{}} in a run)",
}


def space_of(model: Settings) -> str:
    """Name the space of a ``model.json``, as the end of a phrase. It is empty if the files named none."""
    entities = model.get("Entities", {})
    if "space" not in entities:
        return ""
    grid = [f"{key}-{entities[key]}" for key in ("den", "res") if key in entities]
    return f" in the space {entities['space']}" + (f" ({', '.join(grid)})" if grid else "")


def runs_submitted(model: Settings, runs: Sequence[RunDesign]) -> Sentence:
    """Say how many runs and volumes were modelled. Earlier releases did not save the repetition times."""
    ending = literal(space_of(model))
    values: list[Sequence[float]] = [[run.keep.size for run in runs]]
    if "RepetitionTimes" in model:
        ending += ", with a repetition time of {} s"
        values.append([round(seconds, 4) for seconds in model["RepetitionTimes"]])
    if len(runs) == 1:
        return measured("The data were one preprocessed run of {} volumes" + ending + ".", *values)
    return measured("The data were {} preprocessed runs of {} volumes" + ending + ".", [len(runs)], *values)


def censored_volumes(runs: Sequence[RunDesign]) -> Sentence:
    """Count the volumes that were left out for any reason."""
    return measured("The number of censored volumes in a run was {}.", [int((~run.keep).sum()) for run in runs])


def conditions(model: Settings) -> str:
    """Name the regressors of interest."""
    names = named(quoted(model["Conditions"]))
    is_single = len(model["Conditions"]) == 1
    if model["Settings"]["model"] or "fir" in model["Settings"]["hrf"]:
        return f"The regressor of interest was {names}." if is_single else f"The regressors of interest were {names}."
    subject = "The condition was" if is_single else "The conditions were"
    return (
        f"{subject} {names}, with the onsets, durations and any modulation of the events files, against an implicit "
        "baseline."
    )


def orthogonalisation(model: Settings) -> str:
    """Say which regressors were orthogonalised. Only a model file can ask for that, and earlier releases do not say."""
    if model["Settings"]["model"] and "Orthogonalised" not in model:
        return ""
    clauses = []
    for step in model.get("Orthogonalised", []):
        clauses.append(f"{in_words(quoted(step['Input']))} with respect to {in_words(quoted(step['Other']))}")
    return f"The model orthogonalised {'; '.join(clauses)}." if clauses else "No regressor was orthogonalised."


def nuisance(settings: Settings, runs: Sequence[RunDesign]) -> Sentence:
    """List the nuisance regressors from the designs, since a confound that was asked for by default may not exist."""
    names = list(dict.fromkeys(name for run in runs for name in run.nuisance if name != "constant"))
    period = 1 / settings["high-pass"] if settings["high-pass"] else math.inf
    parts = ["a constant"]
    counts = []
    for pattern, description in NUMBERED.items():
        members = {name for name in names if re.fullmatch(pattern, name)}
        if members:
            parts.append(description.format(period=period))
            counts.append([len(members.intersection(run.nuisance)) for run in runs])
            names = [name for name in names if name not in members]
    # The 24 motion parameters and a few more still fit.
    if len(names) <= 2 * MOST_NAMED:
        parts += map(literal, names)
    else:
        parts.append("{} others, which the design files name")
        counts.append([len(set(names).intersection(run.nuisance)) for run in runs])
    return measured(f"The nuisance regressors were {in_words(parts)}.", *counts)


def contrasts(fields: Sequence[Settings]) -> list[str]:
    """Give the weights of each contrast, from its fields in a ``model.json``."""
    sentences = []
    openings = {"t": "The t contrasts were", "F": "The F contrasts were", "pass": "Estimated without a test were"}
    singular = {"t": "The t contrast was", "F": "The F contrast was", "pass": "Estimated without a test was"}
    for test, opening in openings.items():
        described = list(dict.fromkeys(_contrast(contrast) for contrast in fields if contrast["Test"] == test))
        # Those with weights come first, so that a long list of conditions does not hide them.
        described.sort(key=lambda text: text.endswith("'"))
        if described:
            sentences.append(f"{singular[test] if len(described) == 1 else opening} {named(described)}.")
    return sentences


def has_several_conditions(contrast: Settings) -> bool:
    """Tell whether a contrast, given by its fields in a ``model.json``, weights more than one condition."""
    return len({name for row in weight_rows(contrast["Weights"]) for name in row}) > 1


def _contrast(fields: Settings) -> str:
    name = fields["Contrast"]
    if fields["Weights"] == {name: 1}:
        return f"'{name}'"
    return f"'{name}' ({describe_weights(fields['Weights'], fields['Test'])})"


def search_region(files: Sequence[Mapping[str, Settings]], rule: str) -> Sentence:
    """Describe the analysed region and its size.

    Parameters
    ----------
    files : sequence of mapping
        The ``Structures`` of each analysis. Their sizes are given if all have them.
    rule : str
        Which voxels or vertices were analysed.
    """
    names = list(dict.fromkeys(name for structures in files for name in structures))
    cortex = [name for name in names if name in HEMISPHERES]
    subcortex = [name for name in names if name not in (*HEMISPHERES, "volume")]
    regions = []
    if cortex:
        where = "both cortical hemispheres" if len(cortex) > 1 else f"the {cortex[0]} cortical hemisphere"
        regions.append((cortex, "vertices", where))
    if subcortex:
        where = f"{len(subcortex)} subcortical structures" if len(subcortex) > 1 else "one subcortical structure"
        regions.append((subcortex, "voxels", where))
    if "volume" in names:
        regions.append((["volume"], "voxels", "the volume"))

    has_sizes = all("AnalysedVertices" in fields for structures in files for fields in structures.values())
    parts = []
    sizes = []
    for members, noun, where in regions:
        parts.append(f"{{}} {noun} of {where}" if has_sizes else f"the {noun} of {where}")
        if has_sizes:
            sizes.append([_size(structures, members) for structures in files])
    return measured(f"The search region was {in_words(parts)}, {rule}.", *sizes)


def _size(structures: Mapping[str, Settings], names: Sequence[str]) -> int:
    return sum(fields["AnalysedVertices"] for name, fields in structures.items() if name in names)
