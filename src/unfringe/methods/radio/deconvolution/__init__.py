"""The minor cycles and their priors."""
