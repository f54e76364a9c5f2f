"""The filtered ordering: work the pattern out once, and copy the result to its repeats."""
