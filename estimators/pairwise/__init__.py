"""Estimating equations for generalized pairwise effects in cluster-randomized trials (Chen and Li).

People's outcomes are an array of shape (columns, draws, people), sorted by cluster, with NaN where missing. Data
are a single draw. No function stores a people-by-people matrix.
"""
