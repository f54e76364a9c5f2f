"""Our own LDL': identical subtrees in vector lanes, and the rest as supernodal panels."""
