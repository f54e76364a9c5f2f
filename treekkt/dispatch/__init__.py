"""Choosing the reader for a problem, and the method that solves it."""
