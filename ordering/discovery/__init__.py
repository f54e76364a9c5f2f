"""Finding what repeats in a matrix that has no labels."""
