"""Enumeration for remote sampling."""
