"""From a fit to its `Result` and its verdict."""
