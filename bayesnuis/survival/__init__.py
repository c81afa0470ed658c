"""What the analyses of a time to an event share: its columns, its curves, and their held-out scores."""
