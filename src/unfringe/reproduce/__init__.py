"""The experiments of each paper, beside its published values."""
