"""How a Bayesian model's posterior is had: exact integration, normal stand-ins, importance sampling and NUTS."""
