"""The rival methods: operator splitting and nested Benders decomposition.

In Benders, a *subproblem* is the part of the problem between two cuts of the tree, and a *master* is its LP with the
cuts. A *future* holds the cuts and points that bound what follows a state.
"""
