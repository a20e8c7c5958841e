"""Integration over the hyperparameters, as in INLA (Rue, Martino and Chopin 2009, sections 3.1, 6.5).

The likelihood is Gaussian, so the only approximation is the quadrature. The log posterior at a
point is the integral of its gradient from the mode, which needs no determinant. The noise scale
is known to a small fraction of a percent, and stays at its mode.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard
from scipy.special import softmax

from bids_bayesglm.arrays import Array
from bids_bayesglm.models.spde.expectation import Expectations
from bids_bayesglm.models.spde.likelihood import Likelihood
from bids_bayesglm.models.spde.prior import Hyperparameters
from bids_bayesglm.models.spde.result import SpdeFit
from bids_bayesglm.progress import track

RADIUS_FACTOR = 1.1
GRID_POINTS = 5


@dataclass(frozen=True, eq=False)
class Mixture:
    """Values of the hyperparameters, with weights (L,) that sum to one."""

    thetas: list[Hyperparameters]
    weights: Array

    @classmethod
    def at(cls, theta: Hyperparameters) -> "Mixture":
        return cls([theta], np.ones(1))

    @property
    def effective_size(self) -> float:
        return float(1 / np.sum(self.weights**2))


def integration_points(runs: Sequence[Likelihood], fit: SpdeFit, rng: np.random.Generator) -> Mixture:
    """A quadrature rule for the hyperparameters' posterior. Fields with no signal stay frozen."""
    free = np.flatnonzero(np.repeat(~fit.no_signal, 2))
    if not free.size:
        return Mixture.at(fit.theta)
    values, vectors = np.linalg.eigh(fit.precision[np.ix_(free, free)])
    points, weights = _normal_rule(free.size)
    expect = Expectations(runs, rng)
    # The probes' error in the gradient is nearly constant, and the gradient at a mode is zero.
    at_mode = _gradient(expect, fit, fit.theta.logs)
    bias = np.where(fit.hyperprior.pinned(fit.theta.logs, at_mode), 0, at_mode)
    thetas, log_weights = [], []
    for point, weight in track(list(zip(points, weights, strict=True)), "integrating"):
        logs = fit.theta.logs.copy()
        logs.flat[free] += vectors @ (point / np.sqrt(values))
        # A point past a bound is moved onto it, and keeps its weight.
        move = fit.hyperprior.clip(logs) - fit.theta.logs
        rise = 0.0
        if point.any():
            middle, end = (_gradient(expect, fit, fit.theta.logs + share * move) for share in (0.5, 1))
            rise = float(np.vdot(move, (at_mode + 4 * middle + end) / 6 - bias))
        thetas.append(Hyperparameters(fit.theta.logs + move, fit.theta.noise_scale))
        log_weights.append(np.log(weight) + rise + move.ravel() @ fit.precision @ move.ravel() / 2)
    return Mixture(thetas, softmax(log_weights))


def _gradient(expect: Expectations, fit: SpdeFit, logs: Array) -> Array:
    theta = Hyperparameters(logs, fit.theta.noise_scale)
    return expect(theta, with_information=False).gradient + fit.hyperprior.gradient(logs)


def _normal_rule(dimension: int) -> tuple[Array, Array]:
    """Points and weights for a standard normal: a grid for one field, else a central composite design."""
    if dimension <= 2:
        nodes, weights = np.polynomial.hermite_e.hermegauss(GRID_POINTS)
        nodes[GRID_POINTS // 2] = 0
        index = np.array(list(itertools.product(range(GRID_POINTS), repeat=dimension)))
        return nodes[index], weights[index].prod(axis=1)
    corners = hadamard(1 << (dimension - 1).bit_length())[:, :dimension]
    half = np.concatenate([corners, np.sqrt(dimension) * np.eye(dimension)]) * RADIUS_FACTOR
    outer = np.full(2 * len(half), RADIUS_FACTOR**-2 / (2 * len(half)))
    return np.concatenate([np.zeros((1, dimension)), half, -half]), np.r_[1 - outer.sum(), outer]
