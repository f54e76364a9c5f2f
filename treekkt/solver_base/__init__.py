"""What all solution methods build on: the stopping test, scaling, the monitor, the status and the result."""
