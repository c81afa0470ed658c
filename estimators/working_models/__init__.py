"""Mixed models and GEE for stepped wedges, with model-robust marginal effects (Wang, Wang and Li)."""
