"""Answering the calls that another program makes to AMD and METIS, for `treekkt run`."""
