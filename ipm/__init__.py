"""The interior-point method, its start from aggregated problems, and MPI."""
