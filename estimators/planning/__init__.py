"""Before a trial: the variance of its effect, and the balance of its allocations."""
