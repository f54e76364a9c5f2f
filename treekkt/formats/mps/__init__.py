"""The MPS format, and the pieces of it that the LP and SMPS formats share."""
