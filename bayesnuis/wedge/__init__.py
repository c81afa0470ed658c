"""What every analysis of a stepped wedge shares: its table, what its design can support, and its effects."""
