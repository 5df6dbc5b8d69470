"""The updates of the major cycle: flags, weights, gains, peeling and spectra."""
