"""What all solution methods build on: the stopping criterion, scaling, the monitor, the status and the result."""
