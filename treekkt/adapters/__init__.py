"""Our ordering and factorization behind the interfaces of other codes."""
