"""Approximate filters for states too large for the plain one. Each is a `FilterKind`."""
