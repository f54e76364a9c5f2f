"""The interior-point method as a solver for Pyomo."""
