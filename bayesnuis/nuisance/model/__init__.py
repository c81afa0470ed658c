"""What a Bayesian model is: its basis, priors and families, and its ``pm.Model``."""
