"""Tables of visibilities, as text or arrays."""
