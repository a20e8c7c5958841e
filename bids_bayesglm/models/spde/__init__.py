"""The GLM with an SPDE prior on each field (Mejia et al. 2020; Spencer, Bolin and Mejia 2022)."""
