"""Optimisation algorithms. They know nothing of astronomy, files or printing."""
