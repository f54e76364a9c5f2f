"""The generators of the example models."""
