"""Before the trial: its design, its power, and the allocation of its clusters."""
