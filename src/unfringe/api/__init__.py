"""The functions that users call: they check what they are given, and convert its units."""
