"""Synthetic skies, coverages and noise."""
