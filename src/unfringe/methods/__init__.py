"""Imaging methods: short recipes that pick operators, priors and a solver."""
