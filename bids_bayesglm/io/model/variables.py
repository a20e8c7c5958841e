"""The variables that transformations work on, and conditions on their values."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_bayesglm.arrays import Array
from bids_bayesglm.errors import DataError, suggest
from bids_bayesglm.io.tables import Table

TRUTH = {"true": 1.0, "false": 0.0}
COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Variable:
    """Floats with NaN, or text with None.

    With ``onsets`` and ``durations`` there is a value for each event; without, one for each volume
    or subject. ``role`` is ``condition``, ``derivative`` or ``confound``. ``peak`` is the response
    that counts as one unit, and ``spelling`` keeps numbers as their table spelt them.
    """

    values: Array
    onsets: Array | None = None
    durations: Array | None = None
    role: str = "condition"
    peak: float | None = None
    spelling: Array | None = None
    convolved: bool = False

    @classmethod
    def from_table(cls, table: Table, column: str, rows: Array, **more: Any) -> "Variable":
        text = np.array(table.text(column), object)[rows]
        if {cell.lower() for cell in text if cell} <= TRUTH.keys():
            return cls(np.array([TRUTH[cell.lower()] if cell else np.nan for cell in text]), spelling=text, **more)
        try:
            return cls(table.numbers(column)[rows], spelling=text, **more)
        except DataError:
            # It may never be used. As text, it is refused wherever a number is needed.
            return cls(text, spelling=text, **more)

    @property
    def is_text(self) -> bool:
        return self.values.dtype == object

    @property
    def missing(self) -> Array:
        return np.asarray(pd.isna(self.values))

    @property
    def labels(self) -> Array:
        """The values as text."""
        if self.spelling is not None:
            return self.spelling
        if self.is_text:
            return self.values
        return np.array([None if np.isnan(value) else f"{value:.12g}" for value in self.values], object)

    def with_values(self, values: Array) -> "Variable":
        return replace(self, values=values, peak=None, spelling=None)

    def where(self, rows: Array) -> "Variable":
        """Only these events; or, for volumes and subjects, zero elsewhere."""
        if self.onsets is None or self.durations is None:
            return self.with_values(np.where(rows, self.values, "" if self.is_text else 0.0))
        spelling = None if self.spelling is None else self.spelling[rows]
        return Variable(self.values[rows], self.onsets[rows], self.durations[rows], self.role, spelling=spelling)

    def aligned_with(self, other: "Variable") -> bool:
        if self.onsets is None or other.onsets is None:
            return self.onsets is other.onsets
        return np.array_equal(self.onsets, other.onsets)


def check_aligned(variables: Mapping[str, Variable]) -> None:
    (first, reference), *others = variables.items()
    for name, variable in others:
        if not variable.aligned_with(reference):
            raise DataError(
                f"'{first}' and '{name}' do not have the same rows. Combine event variables before filtering them, "
                "and convolve one before combining it with a confound."
            )


def evaluate(query: str, variables: Mapping[str, Variable], like: Variable | None = None) -> Variable:
    """Where comparisons joined by and, or and not are true. The query is parsed, never run.

    A bare word on the right of a comparison that names no variable is text: ``face_type==famous``.
    """
    aliases = {f"variable_{index}": name for index, name in enumerate(sorted(variables, key=len, reverse=True))}
    pieces = re.split(r"""("[^"]*"|'[^']*')""", query)
    for alias, name in aliases.items():
        pattern = rf"`{re.escape(name)}`" + (rf"|(?<![\w.]){re.escape(name)}(?![\w.])" if name[:1].isalpha() else "")
        pieces[::2] = [re.sub(pattern, alias, piece) for piece in pieces[::2]]
    pieces[::2] = [re.sub(r"&+", " and ", re.sub(r"\|+", " or ", piece)) for piece in pieces[::2]]
    used = {} if like is None else {"the input": like}

    def test(node: ast.expr) -> Array:
        if isinstance(node, ast.BoolOp):
            return (np.all if isinstance(node.op, ast.And) else np.any)([test(each) for each in node.values], axis=0)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
            return ~test(node.operand)
        if not (isinstance(node, ast.Compare) and len(node.ops) == 1 and isinstance(node.left, ast.Name)):
            raise ValueError("each part must compare a variable with a value")
        if node.left.id not in aliases:
            raise ValueError(f"there is no variable '{node.left.id}'. {suggest(node.left.id, variables)}")
        left = used[aliases[node.left.id]] = variables[aliases[node.left.id]]
        (right,), (comparison,) = node.comparators, node.ops
        if isinstance(right, ast.Name) and right.id in aliases:
            used[aliases[right.id]] = variables[aliases[right.id]]
            check_aligned(used)
            return COMPARISONS[type(comparison)](left.values, used[aliases[right.id]].values)
        check_aligned(used)
        value = right.id if isinstance(right, ast.Name) else ast.literal_eval(right)
        if isinstance(comparison, ast.In | ast.NotIn) and isinstance(value, list | tuple):
            return np.any([_compare(left, ast.Eq, each) for each in value], axis=0) == isinstance(comparison, ast.In)
        return _compare(left, type(comparison), value)

    try:
        result = test(ast.parse("".join(pieces).strip(), mode="eval").body)
    except (SyntaxError, ValueError, TypeError, KeyError, RecursionError, MemoryError) as error:
        raise DataError(f"The query '{query[:200]}' cannot be used: {error}") from error
    return next(iter(used.values())).with_values(np.asarray(result, float))


def _compare(variable: Variable, comparison: type, value: object) -> Array:
    if not variable.is_text:
        value = TRUTH.get(str(value).lower(), value)
    if variable.is_text or isinstance(value, str):
        if comparison not in (ast.Eq, ast.NotEq):
            raise ValueError("text can only be compared with == or !=")
        return COMPARISONS[comparison](variable.labels, str(value))
    return COMPARISONS[comparison](variable.values, value)
