"""treekkt for programs that are not Python: small C libraries that start Python and call into it."""
