"""Enumeration, for remote sampling and mutual information."""
