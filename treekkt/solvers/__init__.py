"""The choice of a solution method, and of the problem to give it."""
