"""The main experiment of each paper, beside its published values."""
