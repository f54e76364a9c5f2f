"""A lower bound on the fill of any order. docs/method.md has the theorem."""
