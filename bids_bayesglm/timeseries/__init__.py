"""Designs, scaling, autoregressive noise and whitened regression."""
