"""Meshes, finite elements, smoothing and resampling."""
