"""Smoothing along a domain, by heat diffusion."""

import numpy as np
from scipy import sparse

from bids_bayesglm.arrays import Array
from bids_bayesglm.spatial.domain import Domain

STEPS = 8


class Smoother:
    """A near-Gaussian kernel with the variance of a Gaussian of the given FWHM.

    Values outside the mask take no part, and constants stay constant up to the mask's edge.
    """

    def __init__(self, domain: Domain, mask: Array, fwhm_mm: float) -> None:
        self._mask, self._mass = mask, domain.mass[:, None]
        self._step = None
        if fwhm_mm > 0:
            duration = fwhm_mm**2 / (16 * np.log(2))
            implicit = sparse.diags_array(domain.mass) + duration / STEPS * domain.stiffness
            self._step = domain.one_ring_analysis.panels(implicit)
            self._coverage = self._diffuse(np.ones((mask.sum(), 1)))

    def __call__(self, values: Array) -> Array:
        """Smooth the columns of ``values`` (mask.sum(), W)."""
        if self._step is None:
            return values
        out = np.empty_like(values)
        for start in range(0, values.shape[1], 64):
            out[:, start : start + 64] = self._diffuse(values[:, start : start + 64]) / self._coverage
        return out

    def _diffuse(self, values: Array) -> Array:
        assert self._step is not None
        heat = np.zeros((self._mask.size, values.shape[1]))
        heat[self._mask] = values
        for _ in range(STEPS):
            heat = self._step.solve(self._mass * heat)
        return heat[self._mask]
