"""Linear maps with their adjoints."""
