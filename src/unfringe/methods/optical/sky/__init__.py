"""The sky models: pixels, shapes and spectra."""
