"""Estimating equations for treatment policies under clustered interference (Lee, Zeng, Emch, Clemens and Hudgens).

Functions work on batches of clusters of equal size. A *law* has shape (clusters, people, 2, people): for each
person, the probability of each own treatment together with each number of others treated. Outcomes depend on an
allocation only through that pair, so sums over all 2^N allocations cost O(N^2).
"""
