"""Inference shared by every method: cluster scores in, intervals and tests out."""
