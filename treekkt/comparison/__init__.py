"""Orderings and recursions side by side, and where their fill lies."""
