"""Covariate adjustment and quadratic inference functions for stepped wedges (Lyu and Wang)."""
