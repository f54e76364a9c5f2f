"""The multifrontal factorization with pivoting, for matrices on which the fixed order is not sound.

It redoes the whole matrix. On degenerate LPs the unsound pivots and their ancestors hold 60% to 99% of the flops, so
keeping the sound subtrees in batches would save little.
"""
