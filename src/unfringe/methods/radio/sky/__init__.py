"""The sky model: pixels, spectra, compact components and polarisation."""
