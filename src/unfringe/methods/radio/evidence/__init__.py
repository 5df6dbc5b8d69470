"""Choosing the prior by baselines that are held out."""
