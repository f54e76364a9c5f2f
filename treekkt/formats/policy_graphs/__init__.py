"""StochOptFormat and MSPFormat, which both describe a policy graph."""
