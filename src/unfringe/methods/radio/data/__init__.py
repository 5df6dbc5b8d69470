"""The visibilities: their summary, their pieces, their weights and their noise."""
