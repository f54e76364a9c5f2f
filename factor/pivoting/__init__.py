"""The multifrontal factorization with pivoting, for matrices on which the fixed order is not sound."""
