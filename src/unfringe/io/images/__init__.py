"""FITS and CASA images."""
