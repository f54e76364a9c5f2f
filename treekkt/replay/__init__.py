"""Replaying the matrices of a run under several orderings, to see how stable each is."""
