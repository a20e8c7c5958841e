"""The ``pybids-transforms-v1`` instructions.

pybids computes the values. This module keeps the names, passes missing values through, and does
the instructions that pybids would evaluate as code (Filter, Split) or mistime (Convolve).
"""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bids_bayesglm.errors import DataError, listing
from bids_bayesglm.io.files import blaming
from bids_bayesglm.io.model import operations
from bids_bayesglm.io.model.description import Instruction, expand, is_pattern
from bids_bayesglm.io.model.variables import Variable, check_aligned, evaluate
from bids_bayesglm.io.timing import Timing
from bids_bayesglm.timeseries.hrf import Events, convolve, unit_peak

logger = logging.getLogger(__name__)

NAMING = ("output", "output_prefix", "output_suffix")
OPTIONS: dict[str, tuple[str, ...]] = {
    "And": NAMING,
    "Assign": ("target", "input_attr", "target_attr", *NAMING),
    "Convolve": ("model", "derivative", "dispersion", *NAMING),
    "Copy": NAMING,
    "Delete": (),
    "Demean": NAMING,
    "DropNA": NAMING,
    "Factor": ("constraint", "ref_level", "sep"),
    "Filter": ("query", "by", *NAMING),
    "Group": ("output",),
    "Lag": ("shift", "order", "mode", "constant", "difference", *NAMING),
    "Not": NAMING,
    "Or": NAMING,
    "Orthogonalize": ("other", *NAMING),
    "Product": NAMING,
    "Rename": NAMING,
    "Replace": ("replace", "attribute", *NAMING),
    "Scale": ("demean", "rescale", "replace_na", *NAMING),
    "Select": (),
    "Split": ("by",),
    "Sum": ("weights", *NAMING),
    "Threshold": ("threshold", "binarize", "above", "signed", *NAMING),
    "ToDense": NAMING,
}
COMBINING = ("And", "Or", "Product", "Sum")
KEEP_UNITS = ("Demean", "Lag", "Orthogonalize")
TAKES_TEXT = ("Assign", "Copy", "Delete", "DropNA", "Factor", "Filter", "Group", "Rename", "Replace", "Select", "Split")
DERIVATIVE_ENDINGS = ("", "_derivative", "_dispersion")


class Namespace:
    """The variables of one run or one group. ``unknown`` collects the inputs that named no variable."""

    def __init__(self, variables: Mapping[str, Variable], timing: Timing | None = None) -> None:
        self.variables, self._timing = dict(variables), timing
        self.groups: dict[str, list[str]] = {}
        self.unknown: set[str] = set()

    def match(self, patterns: Sequence[str]) -> list[str]:
        return expand([name for pattern in patterns for name in self.groups.get(pattern, [pattern])], self.variables)

    def apply(self, instructions: Sequence[Instruction]) -> None:
        for instruction in instructions:
            with blaming(f"{instruction.name} of {listing(instruction.inputs)}"):
                self._apply(instruction)

    def sample(self, variable: Variable) -> Variable:
        """An event variable's mean during each volume, with no convolution."""
        if variable.onsets is None:
            return variable
        assert self._timing is not None
        events, step = self._events(variable), self._timing.repetition_time
        starts = self._timing.frame_times[:, None] - self._timing.start_time
        ends = events.onsets + np.where(events.durations > 0, events.durations, min(step, 1.0))
        overlap = np.clip(np.minimum(starts + step, ends) - np.maximum(starts, events.onsets), 0, None)
        return Variable(overlap @ events.amplitudes / step, role=variable.role, peak=1.0)

    def _apply(self, step: Instruction) -> None:
        inputs = self._inputs(step)
        found = {name: variable for name, variable in inputs.items() if variable is not None}
        for name, variable in found.items():
            if variable.is_text and step.name not in TAKES_TEXT:
                example = next(iter(variable.values[~variable.missing]), "")
                raise DataError(f"'{name}' holds text, such as '{example}'. Apply Factor to it first.")
        if step.name in ("Delete", "Select"):
            self.variables = {k: v for k, v in self.variables.items() if (k in found) == (step.name == "Select")}
        elif step.name == "Group":
            self.groups[step.options["output"][0]] = list(found)
        elif step.name in COMBINING:
            self._combine(step, inputs, found)
        else:
            # Assign changes its target; the others change their input.
            changed = [str(_options_for(step, i, len(inputs)).get("target", name)) for i, name in enumerate(inputs)]
            for index, (name, output) in enumerate(zip(inputs, _output_names(step, changed), strict=True)):
                if name in found:
                    results = self._transform(step, found[name], _options_for(step, index, len(inputs)))
                    if step.name in ("Factor", "Rename") and self.variables.get(name) is found[name]:
                        del self.variables[name]
                    self.variables.update({output + ending: result for ending, result in results.items()})

    def _inputs(self, step: Instruction) -> dict[str, Variable | None]:
        inputs: dict[str, Variable | None] = {}
        for pattern in step.inputs:
            if names := self.match([pattern]):
                # A product may take one variable twice.
                mark = f" ({len(inputs) + 1})" if step.name in COMBINING and inputs.keys() & set(names) else ""
                inputs.update({name + mark: self.variables[name] for name in names})
            elif step.name in ("And", "Or") and re.search("[<>=]", pattern):
                inputs[pattern] = evaluate(pattern, self.variables)
            elif not is_pattern(pattern):
                inputs[pattern] = None
                self.unknown.add(pattern)
        return inputs

    def _others(self, patterns: object, variable: Variable) -> dict[str, Variable]:
        wanted = [str(each) for each in (patterns if isinstance(patterns, list) else [patterns])]
        if lacking := [pattern for pattern in wanted if not self.match([pattern])]:
            raise DataError(f"There is no variable {listing(lacking)}. Available: {listing(self.variables)}.")
        others = {name: self.variables[name] for name in self.match(wanted)}
        check_aligned({"the input": variable, **others})
        return others

    def _combine(self, step: Instruction, inputs: Mapping[str, Variable | None], found: Mapping[str, Variable]) -> None:
        """A variable that this run lacks is zero: it empties a product, and adds nothing to a sum."""
        if not found or (step.name in ("And", "Product") and len(found) < len(inputs)):
            return
        check_aligned(found)
        options = {}
        if "weights" in step.options:
            weights = step.options["weights"]
            if not isinstance(weights, list) or len(weights) != len(inputs):
                raise DataError(f"Weights must be a list of {len(inputs)} numbers, one for each input.")
            options["weights"] = [weight for weight, name in zip(weights, inputs, strict=True) if name in found]
        variables = list(found.values())
        values = operations.by_pybids(step.name, [v.with_values(np.nan_to_num(v.values)) for v in variables], options)[
            ""
        ].values
        if step.name in ("Product", "Sum"):
            values = np.where(np.any([variable.missing for variable in variables], axis=0), np.nan, values)
        role = "condition" if any(variable.role == "condition" for variable in variables) else variables[0].role
        self.variables[_output_names(step, ["combined"])[0]] = replace(variables[0].with_values(values), role=role)

    def _transform(self, step: Instruction, variable: Variable, options: dict[str, Any]) -> dict[str, Variable]:
        """The results for one input, by the ending that each adds to the output's name."""
        if step.name in ("Copy", "Rename"):
            return {"": variable}
        if step.name == "ToDense":
            return {"": self.sample(variable)}
        if step.name == "Convolve":
            return self._convolve(variable, options["model"], options["derivatives"])
        if step.name == "DropNA":
            return {"": variable.where(~variable.missing)}
        if step.name == "Filter":
            return {"": variable.where(evaluate(str(options["query"]), self.variables, variable).values > 0)}
        if step.name == "Split":
            return operations.split(variable, self._others(options["by"], variable))
        if step.name == "Factor":
            return operations.factor(variable, options)
        if step.name == "Replace":
            return operations.replace_values(variable, options)
        if step.name == "Assign":
            targets = list(self._others(options["target"], variable).values())
            if len(targets) > 1:
                raise DataError("Target matches several variables. Name one for each input.")
            return operations.by_pybids("Assign", [variable], options, {"target": targets})
        if step.name == "Lag" and (variable.onsets is not None or variable.missing.any()):
            raise DataError("Lag shifts volumes, so it needs a confound or a convolved variable with no n/a.")
        if step.name == "Orthogonalize":
            result = operations.orthogonalize(variable, list(self._others(options["other"], variable).values()))
        else:
            result = operations.by_pybids(step.name, [variable], options)[""]
        if step.name in ("Not", "Threshold"):
            result = result.with_values(np.where(variable.missing, np.nan, result.values))
        return {"": replace(result, peak=variable.peak) if step.name in KEEP_UNITS else result}

    def _events(self, variable: Variable) -> Events:
        assert self._timing is not None
        onsets, durations = variable.onsets, variable.durations
        if onsets is None or durations is None:
            step = self._timing.repetition_time
            onsets, durations = (
                self._timing.frame_times - self._timing.start_time,
                np.full(variable.values.size, step),
            )
        return Events(onsets, durations, variable.values)[np.nan_to_num(variable.values) != 0]

    def _convolve(self, variable: Variable, hrf: str, derivatives: int) -> dict[str, Variable]:
        assert self._timing is not None
        if variable.convolved:
            raise DataError("It is already convolved. Name it in only one Convolve, or in Model.HRF, not both.")
        events, times = self._events(variable), self._timing.frame_times
        if variable.missing.any():
            logger.info("%d events with a value of n/a are left out of a convolved variable.", variable.missing.sum())
        peak = unit_peak(events, times, hrf)
        return {
            ending: Variable(
                convolve(events, times, hrf, order),
                role="derivative" if order else variable.role,
                peak=peak,
                convolved=True,
            )
            for order, ending in enumerate(DERIVATIVE_ENDINGS[: derivatives + 1])
        }


def _output_names(step: Instruction, inputs: list[str]) -> list[str]:
    names = step.options.get("output", inputs)
    if len(names) != len(inputs):
        raise DataError(f"Output has {len(names)} names for {len(inputs)} results. Give one for each.")
    return [f"{step.options.get('output_prefix', '')}{name}{step.options.get('output_suffix', '')}" for name in names]


def _options_for(step: Instruction, index: int, count: int) -> dict[str, Any]:
    """One input's options. As in pybids, a list gives a value for each input."""
    options = {key: value for key, value in step.options.items() if key not in NAMING}
    for key, value in options.items():
        if isinstance(value, list) and key not in ("by", "other"):
            if len(value) != count:
                raise DataError(f"'{key}' has {len(value)} values for {count} inputs. Give one value, or one for each.")
            options[key] = value[index]
    return options
