"""Our own LDL': identical subtrees in vector lanes, short columns one by one, and supernodal panels."""
