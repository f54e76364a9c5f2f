"""The graph of a symmetric matrix, and what an order of elimination makes of it."""
