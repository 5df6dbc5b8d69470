"""The one exception that means "the input is at fault, not the program"."""


class UnfringeError(ValueError):
    """Input that cannot be used. The message names the cause and the way out."""
