"""The checks on the group's page: its design, outlying subjects, and the subjects' motion and noise."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_bayesglm.errors import listing
from bids_bayesglm.files.access import read_json
from bids_bayesglm.files.names import stem
from bids_bayesglm.reports.participant import MOTION_HEADER, mean_text, motion_summary, read_designs
from bids_bayesglm.reports.sections import PageTable, Topic, inflation_factors


def design_topic(models: Sequence[Mapping[str, Any]]) -> Topic:
    """Describe the columns of each distinct design among some ``model.json`` files."""
    distinct = {str(model["Design"]): model for model in models}
    tables = []
    for model in distinct.values():
        design = np.array(model["Design"])
        factors = inflation_factors(design, range(design.shape[1]))
        rows = []
        for name, column, factor in zip(model["DesignColumns"], design.T, factors, strict=True):
            # A centred column's mean is written as 0, and never as -0 or 1e-17.
            mean = round(column.mean(), 9) + 0.0
            inflation = "" if np.isnan(factor) else f"{factor:.1f}"
            rows.append([name, f"{mean:.3g}", f"{column.min():.3g} to {column.max():.3g}", inflation])
        header = ["Column", "Mean", "Range", "Variance inflation factor"]
        tables.append(PageTable(f"{len(design)} {'visits' if 'Visits' in model else 'subjects'}", header, rows))
    text = "The intercept is the effect where every other column is zero."
    if any(":" in name for model in models for name in model["DesignColumns"]):
        text += " So is a term that also enters an interaction: it holds at the other factor's zero, not on average."
    return Topic("Design and collinearity", text, tables=tables)


def dependence_topics(models: Sequence[Mapping[str, Any]]) -> list[Topic]:
    """Describe the blocks and the visits of each distinct design, if it has any."""
    distinct = {str((model.get("Blocks"), model.get("Visits"))): model for model in models}
    tables = []
    for model in distinct.values():
        if "Visits" in model:
            tables.append(_visits_table(model["Visits"]))
        if "Blocks" in model:
            tables += [_blocks_table(model), _dof_table(model, models)]
    if not tables:
        return []
    text = (
        "Only blocks count as independent. A term's degrees of freedom follow the blocks that bear on it; they are "
        "given for a voxel or vertex at which all have data."
    )
    return [Topic("Blocks and visits", text, tables=tables)]


def _visits_table(visits: Sequence[str]) -> PageTable:
    """Count the subjects who have each pattern of sessions."""
    sessions_of = defaultdict(list)
    for visit in visits:
        subject, _, session = visit.partition("_")
        sessions_of[subject].append(session)
    sessions = sorted({session for own in sessions_of.values() for session in own})
    rows = []
    for pattern, count in Counter(map(tuple, sessions_of.values())).most_common():
        rows.append([str(count), *("yes" if session in pattern else "–" for session in sessions)])
    return PageTable(f"{len(visits)} visits of {len(sessions_of)} subjects", ["Subjects", *sessions], rows)


def _blocks_table(model: Mapping[str, Any]) -> PageTable:
    sizes = Counter(Counter(model["Blocks"]).values())
    rows = [[str(size), str(count)] for size, count in sorted(sizes.items())]
    header = ["Visits in a block" if "Visits" in model else "Subjects in a block", "Blocks"]
    return PageTable(f"{sizes.total()} blocks, by {model['BlockColumn']}", header, rows)


def _dof_table(example: Mapping[str, Any], models: Sequence[Mapping[str, Any]]) -> PageTable:
    dofs: dict[str, float | None] = {}
    for model in models:
        if model.get("Blocks") == example["Blocks"] and model["Test"] == "t":
            dofs |= {name: fields.get("DesignDegreesOfFreedom") for name, fields in model["Terms"].items()}
    return PageTable("", ["Term", "Degrees of freedom"], [[name, f"{dof:g}"] for name, dof in dofs.items() if dof])


def outlier_warnings(models: Sequence[Mapping[str, Any]]) -> list[str]:
    """Write a warning for each outlying subject and reason, with the contrasts in which it holds."""
    contrasts = defaultdict(list)
    for model in models:
        for subject, standing in model["SubjectMaps"].items():
            for reason in standing["Outlier"]:
                contrasts[subject, reason].append(model["Contrast"])
    return [
        f"{subject} is an outlier: in {listing(names, 4)}, its map {reason}. Check its registration, motion and model."
        for (subject, reason), names in sorted(contrasts.items())
    ]


def outlier_topic(models: Sequence[Mapping[str, Any]], least: int) -> Topic:
    """List each contrast's outliers, and then the subjects who vary most, until ``least`` are shown."""
    rows = []
    for model in models:
        ranked = sorted(model["SubjectMaps"].items(), key=lambda item: (not item[1]["Outlier"], -item[1]["Spread"]))
        for rank, (subject, standing) in enumerate(ranked):
            if standing["Outlier"] or rank < least:
                measures = [f"{standing['Spread']:.2f}", f"{standing['Correlation']:z.2f}"]
                rows.append([model["Contrast"], subject, *measures, "; ".join(standing["Outlier"])])
    header = ["Contrast", "Subject", "Spread", "Correlation with the others", "Outlier"]
    text = (
        "Outliers, and the subjects who vary most. The spread is of a subject's residuals, over the median subject's. "
        "No one was left out. Leaving out subjects because of their results voids the error rates."
    )
    return Topic("Outlying subjects", text, tables=[PageTable("", header, rows)])


def motion_topic(output: Path, sources: Sequence[Path]) -> Topic:
    """Summarise the motion and the noise of each subject and session, from their classical models."""
    sessions = defaultdict(list)
    for path in sources:
        model = read_json(path.with_suffix(".json"))
        name = stem({key: value for key, value in model["Entities"].items() if key in ("sub", "ses")})
        sessions[name].append(model)
    rows = []
    for name, models in sessions.items():
        page = f"{name.split('_')[0]}.html"
        label = (name, page) if (output / page).exists() else name
        rows.append([label, *motion_summary(read_designs(output, models[0])), *_noise_summary(models)])
    header = ["Subject", *MOTION_HEADER, "Lag 1, before whitening", "After", "Correlation of neighbours"]
    text = "Look for a subject who stands apart."
    return Topic("Motion, censoring and noise", text, tables=[PageTable("", header, rows)])


def _noise_summary(models: Sequence[Mapping[str, Any]]) -> list[str]:
    """Average the residuals' correlations over runs and structures: at lag 1, before and after, and in space."""
    before = []
    after = []
    neighbours = []
    for model in models:
        for fields in model["Structures"].values():
            for correlogram in fields.get("Correlograms", []):
                _, medians, _ = correlogram["Before"]
                before.append(medians[0])
            after += fields["ResidualAutocorrelation"]
            neighbours += fields["ResidualNeighbourCorrelation"]
    return [mean_text(before), mean_text(after), mean_text(neighbours)]
