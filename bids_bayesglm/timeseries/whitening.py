"""Generalised least squares under autoregressive noise, without any T by T matrix.

The filter is the Kalman filter of the process, so it is exact for the first samples and after
censored volumes, whose values it never reads. Elsewhere it is the banded AR filter.
"""

from dataclasses import dataclass

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.linalg.kernels import compiled
from bids_bayesglm.timeseries.design import Design


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """Estimates (n, present), unscaled precisions (models, present, present), residuals (n, kept)."""

    effects: Array
    precisions: Array
    residuals: Array


def whiten(columns: Array, reflections: Array, keep: Array) -> Array:
    """Whiten columns (T, W) for one process with unit innovations. Returns (kept, W)."""
    coefficients, gains, scales = _filter(np.ascontiguousarray(reflections, float), keep)
    return _apply(np.array(columns, float, order="C"), keep, coefficients, gains, scales)


def least_squares(series: Array, design: Design, reflections: Array, model_of: Array) -> LeastSquares:
    """Fit each series (n, T) under the process ``reflections[model_of[i]]``."""
    members = np.argsort(model_of, kind="stable")
    starts = np.searchsorted(model_of[members], np.arange(len(reflections) + 1))
    arguments = (np.ascontiguousarray(design.matrix), design.keep, int(design.present.sum()))
    series, reflections = np.ascontiguousarray(series, np.float32), np.ascontiguousarray(reflections, float)
    return LeastSquares(*_least_squares(series, *arguments, reflections, members, starts))


@compiled
def process_of(reflections: Array) -> tuple[Array, Array]:
    """AR coefficients (p,) and autocovariances (p + 1,) for unit innovations (Levinson-Durbin)."""
    order = reflections.size
    coefficients, covariances = np.zeros(order), np.ones(order + 1)
    variance = 1.0
    for k in range(order):
        covariances[k + 1] = reflections[k] * variance
        previous = coefficients.copy()
        for i in range(k):
            covariances[k + 1] += previous[i] * covariances[k - i]
            coefficients[i] -= reflections[k] * previous[k - 1 - i]
        coefficients[k] = reflections[k]
        variance *= 1 - reflections[k] ** 2
    for k in range(order + 1):
        covariances[k] /= variance
    return coefficients, covariances


@compiled
def _filter(reflections: Array, keep: Array) -> tuple[Array, Array, Array]:
    """The coefficients, the gains (T, p) that revise unobserved lags, and the innovations' scales (T,)."""
    order = reflections.size
    coefficients, covariances = process_of(reflections)
    gains, scales = np.zeros((keep.size, order)), np.ones(keep.size)
    state = np.empty((order, order))
    for i in range(order):
        for j in range(order):
            state[i, j] = covariances[abs(i - j)]
    shared = np.zeros(order)
    observed = 0
    for t in range(keep.size if order else 0):
        if observed >= order and keep[t]:
            continue
        variance = 1.0
        for i in range(order):
            shared[i] = 0.0
            for j in range(order):
                shared[i] += state[i, j] * coefficients[j]
            variance += coefficients[i] * shared[i]
        scales[t] = variance**-0.5
        seen = 1.0 if keep[t] else 0.0
        for i in range(order):
            gains[t, i] = seen * shared[i] / variance
        for i in range(order - 1, 0, -1):
            for j in range(order - 1, 0, -1):
                state[i, j] = state[i - 1, j - 1] - gains[t, i - 1] * shared[j - 1]
        for i in range(1, order):
            state[0, i] = state[i, 0] = (1 - seen) * shared[i - 1]
        state[0, 0] = (1 - seen) * variance
        observed = observed + 1 if keep[t] else 0
    return coefficients, gains, scales


@compiled
def _apply(columns: Array, keep: Array, coefficients: Array, gains: Array, scales: Array) -> Array:
    order, width = coefficients.size, columns.shape[1]
    filled = np.zeros((keep.size + order, width))
    out = np.empty((np.count_nonzero(keep), width))
    innovation = np.empty(width)
    row = 0
    for t in range(keep.size):
        now = filled[t + order]
        for i in range(order):
            past, weight = filled[t + order - 1 - i], coefficients[i]
            for column in range(width):
                now[column] += weight * past[column]
        if not keep[t]:
            continue
        for column in range(width):
            innovation[column] = columns[t, column] - now[column]
            now[column] = columns[t, column]
            out[row, column] = innovation[column] * scales[t]
        row += 1
        for i in range(order):
            if gains[t, i] != 0:
                for column in range(width):
                    filled[t + order - 1 - i, column] += gains[t, i] * innovation[column]
    return out


@compiled
def _least_squares(
    series: Array, matrix: Array, keep: Array, n_conditions: int, reflections: Array, members: Array, starts: Array
) -> tuple[Array, Array, Array]:
    size = matrix.shape[1]
    first = size - n_conditions
    effects = np.empty((len(series), n_conditions))
    precisions = np.zeros((len(reflections), n_conditions, n_conditions))
    residuals = np.empty((len(series), np.count_nonzero(keep)), np.float32)
    for model in range(len(reflections)):
        coefficients, gains, scales = _filter(reflections[model], keep)
        design = _apply(matrix, keep, coefficients, gains, scales)
        lower = np.linalg.cholesky(np.dot(design.T, design))
        for i in range(n_conditions):
            for j in range(n_conditions):
                for k in range(first, size):
                    precisions[model, i, j] += lower[first + i, k] * lower[first + j, k]
        for start in range(starts[model], starts[model + 1], 64):
            width = min(64, starts[model + 1] - start)
            block = np.empty((keep.size, width))
            for column in range(width):
                for t in range(keep.size):
                    block[t, column] = series[members[start + column], t]
            block = _apply(block, keep, coefficients, gains, scales)
            solved = np.dot(design.T, block)
            _cholesky_solve(lower, solved)
            fitted = np.dot(design, solved)
            for column in range(width):
                for i in range(n_conditions):
                    effects[members[start + column], i] = solved[first + i, column]
                for t in range(len(block)):
                    residuals[members[start + column], t] = block[t, column] - fitted[t, column]
    return effects, precisions, residuals


@compiled
def _cholesky_solve(lower: Array, x: Array) -> None:
    size = len(lower)
    for column in range(x.shape[1]):
        for i in range(size):
            total = x[i, column]
            for k in range(i):
                total -= lower[i, k] * x[k, column]
            x[i, column] = total / lower[i, i]
        for i in range(size - 1, -1, -1):
            x[i, column] /= lower[i, i]
            for k in range(i):
                x[k, column] -= lower[i, k] * x[i, column]
