"""Factoring symmetric matrices that are not quasidefinite."""
