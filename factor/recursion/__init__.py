"""Steinbach's block recursions."""
