"""UVFITS."""
