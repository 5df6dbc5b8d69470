"""OIFITS."""
