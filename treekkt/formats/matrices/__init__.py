"""Files of matrices, of their labels and of permutations."""
