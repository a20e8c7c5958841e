"""Spatial Bayesian activation maps for task fMRI. See :func:`fit` for the notebook API."""

import importlib
from typing import TYPE_CHECKING, Any

from bids_bayesglm._version import __version__
from bids_bayesglm.errors import BayesGLMError

if TYPE_CHECKING:
    from bids_bayesglm.api import Fit, Maps, Run, fit

__all__ = ["BayesGLMError", "Fit", "Maps", "Run", "__version__", "fit"]


def __getattr__(name: str) -> Any:
    """Import the API on first use, so that ``--help`` stays quick."""
    if name in __all__:
        return getattr(importlib.import_module("bids_bayesglm.api"), name)
    raise AttributeError(f"module 'bids_bayesglm' has no attribute '{name}'")
