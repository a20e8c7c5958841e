"""A fitted SPDE model, and the stopping rule that both optimisers share."""

from dataclasses import dataclass, replace

import numpy as np

from bids_bayesglm.arrays import Array
from bids_bayesglm.models.spde.expectation import Expectation
from bids_bayesglm.models.spde.prior import Hyperparameters, Hyperprior

# A field that gains less log-likelihood than this over a field of zeros has no signal.
MIN_EVIDENCE = 2.0


@dataclass(frozen=True, eq=False)
class SpdeFit:
    """The hyperparameters' posterior mode, and the precision (2K, 2K) of their logs around it.

    ``predicted_gain`` is gradient′ information⁻¹ gradient at the end: twice the log-likelihood
    that a further step would gain.
    """

    theta: Hyperparameters
    precision: Array
    hyperprior: Hyperprior
    no_signal: Array
    fitted_dof: Array
    converged: bool
    iterations: int
    predicted_gain: float

    def scaled(self, factors: Array) -> "SpdeFit":
        """The same fit, in units that make the fields ``factors`` (K,) times as large."""
        theta, prior = self.theta.scaled(factors), self.hyperprior
        shift = theta.logs - self.theta.logs
        moved = Hyperprior(prior.mean + shift, prior.precision, prior.lower + shift, prior.upper + shift)
        return replace(self, theta=theta, hyperprior=moved)


@dataclass(frozen=True, eq=False)
class Slope:
    """The log posterior's local shape, with the parameters that may move marked ``free`` (K, 2)."""

    theta: Hyperparameters
    expectation: Expectation
    hyperprior: Hyperprior

    @property
    def gradient(self) -> Array:
        return self.expectation.gradient + self.hyperprior.gradient(self.theta.logs)

    @property
    def precision(self) -> Array:
        return self.expectation.information + np.diag(self.hyperprior.precision.ravel())

    @property
    def free(self) -> Array:
        return ~self.hyperprior.pinned(self.theta.logs, self.gradient)

    @property
    def no_signal(self) -> Array:
        return self.expectation.evidence_bound < MIN_EVIDENCE

    def step(self, free: Array) -> Array:
        """The Newton step (K, 2) in the parameters given."""
        step, which = np.zeros(free.size), free.ravel()
        step[which] = np.linalg.solve(self.precision[np.ix_(which, which)], self.gradient.ravel()[which])
        return step.reshape(-1, 2)

    def gain(self, free: Array) -> float:
        return float(np.vdot(self.step(free), self.gradient)) + 2 * self.expectation.noise_gain

    def result(self, iterations: int, gain: float, tolerance: float) -> SpdeFit:
        fitted_dof, converged = self.expectation.fitted_dof, bool(gain < tolerance)
        return SpdeFit(
            self.theta, self.precision, self.hyperprior, self.no_signal, fitted_dof, converged, iterations, gain
        )
