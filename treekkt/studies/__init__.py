"""Many problems against many orderings."""
