"""Spatial Bayesian activation maps for task fMRI."""
