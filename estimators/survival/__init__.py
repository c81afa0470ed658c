"""What the analyses of a time to an event share: censoring-weighted scores, and Aalen and Johansen's risks."""
