"""The measurement equation, and the data terms that the solvers see."""
