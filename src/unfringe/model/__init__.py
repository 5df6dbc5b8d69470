"""Plain, frozen descriptions of data, settings and results."""
