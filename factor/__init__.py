"""The symbolic analysis and the LDL' factorization, with its back ends."""
