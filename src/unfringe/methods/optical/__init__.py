"""Imaging from quantities that survive unknown station phases."""
