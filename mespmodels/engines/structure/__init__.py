"""Matrices that need no search."""
