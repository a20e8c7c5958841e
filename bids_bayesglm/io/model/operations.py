"""Operations on variables' values, most of them computed by pybids."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bids_bayesglm.arrays import Array
from bids_bayesglm.errors import BayesGLMError, DataError
from bids_bayesglm.io.model.variables import Variable


def _levels(variable: Variable) -> list[str]:
    present = ~variable.missing
    return list(
        dict.fromkeys(
            label for _, label in sorted(zip(variable.values[present], variable.labels[present], strict=True))
        )
    )


def split(variable: Variable, by: Mapping[str, Variable]) -> dict[str, Variable]:
    parts = {}
    for levels in itertools.product(*map(_levels, by.values())):
        rows = np.all([each.labels == level for each, level in zip(by.values(), levels, strict=True)], axis=0)
        parts["".join(f".{name}[{level}]" for name, level in zip(by, levels, strict=True))] = variable.where(rows)
    return parts


def factor(variable: Variable, options: dict[str, Any]) -> dict[str, Variable]:
    """An indicator for each level, missing where the variable is."""
    levels, present = _levels(variable), ~variable.missing
    if not levels:
        return {}
    if options.get("constraint", "none") != "none" or "ref_level" in options:
        options = {**options, "ref_level": str(options.get("ref_level", levels[0]))}
    results = {}
    for ending, indicator in by_pybids("Factor", [Variable(variable.labels[present])], options).items():
        values = np.full(present.size, np.nan)
        values[present] = indicator.values
        results[ending] = variable.with_values(values)
    return results


def replace_values(variable: Variable, options: dict[str, Any]) -> dict[str, Variable]:
    """JSON keys are text, so they are matched as numbers wherever the values are numbers."""
    mapping = options["replace"]
    if not isinstance(mapping, dict):
        raise DataError("Replace must be an object of old and new values.")
    if not variable.is_text or options.get("attribute", "value") != "value":
        mapping = {pd.to_numeric(key, errors="coerce"): value for key, value in mapping.items()}
        if any(np.isnan(key) for key in mapping if "n/a" not in options["replace"]):
            raise DataError("The values are numbers, but Replace looks for text. Correct its keys.")
    return by_pybids("Replace", [variable], {**options, "replace": mapping})


def orthogonalize(variable: Variable, others: Sequence[Variable]) -> Variable:
    rows = ~np.any([each.missing for each in (variable, *others)], axis=0)
    values = np.full(rows.size, np.nan)
    references = {"other": [Variable(other.values[rows]) for other in others]}
    values[rows] = by_pybids("Orthogonalize", [Variable(variable.values[rows])], {}, references)[""].values
    return variable.with_values(values)


def by_pybids(
    name: str,
    inputs: Sequence[Variable],
    options: dict[str, Any],
    references: Mapping[str, Sequence[Variable]] | None = None,
) -> dict[str, Variable]:
    """Run one pybids transformation under neutral names, so that no user's name is read as a pattern."""
    from bids.modeling import transformations
    from bids.variables import BIDSRunVariableCollection, SparseRunVariable
    from bids.variables.entities import RunInfo

    def wrap(label: str, variable: Variable) -> Any:
        rows = np.arange(variable.values.size, dtype=float)
        onsets, durations = (rows, rows * 0 + 1) if variable.onsets is None else (variable.onsets, variable.durations)
        frame = pd.DataFrame(
            {
                "onset": onsets,
                "duration": durations,
                "amplitude": pd.Series(variable.values, dtype=variable.values.dtype),
            },
            copy=True,
        )
        return SparseRunVariable(label, frame, [RunInfo({}, rows.size, 1.0, None, rows.size)], "events")

    groups = {"input": inputs, **(references or {})}
    labels = {key: [f"{key}{index}" for index in range(len(group))] for key, group in groups.items()}
    options = {**options, **{key: labels[key] for key in references or {}}}
    if name != "Factor":
        options["output"] = ["result"]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            collection = BIDSRunVariableCollection(
                [wrap(*pair) for key in groups for pair in zip(labels[key], groups[key], strict=True)]
            )
            getattr(transformations, f"{name}_" if name in ("And", "Or") else name)(
                collection, labels["input"], **options
            )
    except (BayesGLMError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"pybids could not apply it: {error}") from error
    prefix = "input0" if name == "Factor" else "result"
    return {
        label.removeprefix(prefix): _unwrap(result, groups.get("target", inputs)[0])
        for label, result in collection.variables.items()
        if label.startswith(prefix)
    }


def _unwrap(result: Any, like: Variable) -> Variable:
    raw: Array = np.asarray(result.values, object).ravel()
    if any(isinstance(value, str) for value in raw):
        variable = like.with_values(np.array([None if pd.isna(value) else str(value) for value in raw], object))
    else:
        variable = like.with_values(np.where(pd.isna(raw), np.nan, raw).astype(float))
    if like.onsets is None:
        return variable
    onsets, durations = (np.asarray(each, float).ravel() for each in (result.onset, result.duration))
    return replace(variable, onsets=onsets, durations=np.nan_to_num(durations))
