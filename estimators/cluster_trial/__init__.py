"""Model-robust standardisation for parallel and longitudinal cluster trials (Li et al. 2025)."""
