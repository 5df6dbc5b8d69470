"""The methods of the tensor papers."""
