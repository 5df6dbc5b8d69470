"""The observables to trust, and their likelihood."""
