"""Scenario trees, problems, deterministic equivalents and KKT matrices."""
