"""A spectral line, measured against the continuum beside it."""
