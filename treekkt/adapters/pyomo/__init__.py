"""Models of Pyomo and mpi-sppy as problems, and the interior-point method as a solver for Pyomo."""
