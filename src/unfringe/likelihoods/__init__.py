"""Misfits between a model and data, with their gradients."""
