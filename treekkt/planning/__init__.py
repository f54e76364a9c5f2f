"""The plan: which order a matrix gets, and which kernel each column. Every caller leaves that to `make_plan`.

A `Survey` holds the graph, its labels, the caller's `Use` and what follows from these. The planner takes the first
entry of `ROUTES` that has no obstacle and is worth its price, runs it, counts the fill, and looks at the remaining
entries again. Routes read the `Search`, and only the planner replaces it. A new route is one more `Route` in `ROUTES`;
the report picks it up.
"""
