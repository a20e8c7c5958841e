"""Sparse factors, conjugate gradients and compiled kernels."""
