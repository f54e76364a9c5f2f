"""The plan: which order a matrix gets, and which kernel each column. Every caller leaves that to `make_plan`."""
