"""Estimating equations for stepped-wedge trials."""
