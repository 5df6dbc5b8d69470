"""From a fit to its `Result`, its errors and its verdict."""
