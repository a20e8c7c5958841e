"""What both pages are made of, and the tables that they share."""

import contextlib
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.design.contrasts import CONJUNCTION
from bids_bayesglm.errors import BayesGLMError
from bids_bayesglm.reports.maps import Comparison, Exhibit, Panel

logger = logging.getLogger(__name__)

HIGH_INFLATION = 10.0
WEAKEST = "a conjunction: active where all parts are, and the effect is that of the weakest part"
NO_SURFACE = "The surface of these models is no longer where they found it, so their maps are not drawn."


@dataclass
class PageTable:
    """A table on a page. A cell that is a pair holds a text and its link."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass
class Topic:
    """A heading, with a sentence on how to read what follows."""

    title: str
    text: str
    chart: str = ""
    tables: list[PageTable] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)


@dataclass
class Section:
    """One task and session of a participant or a group."""

    title: str
    facts: dict[str, str]
    warnings: list[str]
    topics: list[Topic]
    comparisons: list[Comparison]
    methods: str
    # Maps that belong to no contrast's comparison.
    others: list[Exhibit] = field(default_factory=list)

    @property
    def exhibits(self) -> list[Exhibit]:
        """All its maps that can be drawn."""
        exhibits = [comparison.exhibit for comparison in self.comparisons if comparison.exhibit]
        return [exhibit for exhibit in (*exhibits, *self.others) if exhibit.brain.drawable]


def inflation_factors(matrix: Array, columns: Sequence[int]) -> list[float]:
    """Compute the variance inflation factor of some columns of a design matrix. A constant column has NaN.

    It says how many times the other regressors, the constant among them, multiply the variance of a column's effect.
    """
    factors = []
    for column in columns:
        regressor = matrix[:, column]
        if not np.ptp(regressor):
            factors.append(np.nan)
            continue
        others = np.delete(matrix, column, axis=1)
        others = others / np.maximum(np.linalg.norm(others, axis=0), 1e-30)
        residual = regressor - others @ np.linalg.lstsq(others, regressor, rcond=1e-8)[0]
        total = np.sum((regressor - regressor.mean()) ** 2)
        factors.append(float(total / max(residual @ residual, 1e-30)))
    return factors


def yes_no(value: bool) -> str:
    """Write a truth value so that a failure stands out."""
    return "yes" if value else "NO"


def range_table(caption: str, fits: Mapping[str, Mapping[str, Any]]) -> PageTable:
    """Make a table with a row for each SPDE fit, from the fields of its ``model.json``."""
    rows = []
    for label, fit in fits.items():
        row = [label, yes_no(fit["Converged"]), fit["Iterations"]] if "Converged" in fit else [label, "pooled", ""]
        for name, values in fit["Hyperparameters"].items():
            if name in fit.get("NoSignal", ()):
                row.append("no signal")
            else:
                row.append(f"{values['RangeMM']:.0f} mm ({values['SD']:.2g})")
        rows.append(row)
    names = next(iter(fits.values()))["Hyperparameters"]
    return PageTable(caption, ["", "Converged", "Steps", *names], rows)


def describe_structures(names: Sequence[str]) -> str:
    """Name the hemispheres and the volume, and count the subcortical structures."""
    subcortical = [name for name in names if name not in ("left", "right", "volume")]
    parts = [name if name == "volume" else f"{name} hemisphere" for name in names if name not in subcortical]
    if subcortical:
        noun = "structure" if len(subcortical) == 1 else "structures"
        parts.append(f"{len(subcortical)} subcortical {noun}")
    return ", ".join(parts)


def map_facts(comparisons: Sequence[Comparison]) -> dict[str, str]:
    """Say where a section's maps are, and what they are drawn on."""
    exhibits = [comparison.exhibit for comparison in comparisons if comparison.exhibit]
    folders = [str(written.prefixes[0].parent) for exhibit in exhibits for written in exhibit.methods.values()]
    backgrounds = [exhibit.brain.background for exhibit in exhibits if exhibit.brain.background]
    facts = {"Maps": folders, "Background": backgrounds}
    return {name: "; ".join(dict.fromkeys(values)) for name, values in facts.items() if values}


def method_facts(exhibits: Iterable[Exhibit | None]) -> dict[str, str]:
    """Say where each method of these exhibits comes from, under its name."""
    methods = [method for exhibit in exhibits if exhibit for method in exhibit.described.values()]
    return {method.name: method.origins for method in methods if method.origins}


def weight_rows(weights: Mapping[str, float] | Sequence[Mapping[str, float]]) -> Sequence[Mapping[str, float]]:
    """List the rows of a sidecar's ``Weights``. A t contrast has one, which is stored without a list."""
    return [weights] if isinstance(weights, Mapping) else weights


def describe_weights(weights: Mapping[str, float] | Sequence[Mapping[str, float]], test: str = "t") -> str:
    """Write a contrast as a sum, such as ``A − 2 × B``. A ; separates an F test's rows, and a & a conjunction's."""
    sums = []
    for row in weight_rows(weights):
        terms = []
        for name, weight in row.items():
            sign = "−" if weight < 0 else "+"
            factor = "" if abs(weight) == 1 else f"{abs(weight):g} × "
            terms.append(f"{sign} {factor}{name}")
        sums.append(" ".join(terms).removeprefix("+ "))
    return (" & " if test == CONJUNCTION else "; ").join(sums)


@contextlib.contextmanager
def unreadable(title: str, sections: list[Section]) -> Iterator[None]:
    """Turn a failure to read files into a section that holds only a warning.

    Files of an earlier analysis may have been deleted or damaged since. That costs only their section.
    """
    try:
        yield
    except (BayesGLMError, OSError) as error:
        logger.warning("%s is left out of the report: %s", title, error)
        sections.append(Section(title, {}, [f"{title} cannot be shown: {error}"], [], [], ""))
