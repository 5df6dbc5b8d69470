"""Imaging of calibrated complex visibilities (Carrillo, McEwen & Wiaux 2014)."""
