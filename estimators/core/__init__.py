"""Inference shared by every method. `sandwich.sandwich` makes every covariance, and `freedom` every df."""
