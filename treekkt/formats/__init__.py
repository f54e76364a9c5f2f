"""Readers and writers of files.

StochOptFormat and MSPFormat both become a policy graph, which is unrolled, sampled or left recombining. A large MPS or
stoch file is read in bulk where its lines are plain, and line by line where they are not. Both ways give one result and
the same errors.
"""
