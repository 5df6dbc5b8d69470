"""Finding the best sky: starts, trials, companions and the prior's weight."""
