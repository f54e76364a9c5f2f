"""From a kernel's Python code to machine code, and the cache that keeps it."""
